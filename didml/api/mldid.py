"""Machine-learning group-time effects and dynamic CATTs."""

from typing import Any

from didml.api.fit import fit
from didml.estimators.mldid import MLDID
from didml.options import Spec, suggests_arguments
from didml.results.learned import LearnedFit


@suggests_arguments
def mldid(
    formula: str,
    data: Any,
    *,
    time: str,
    unit: str | None = None,
    cohort: str | None = None,
    treatment: str | None = None,
    learner: Any = "auto",
    folds: int = 5,
    repeats: int = 1,
    balancing: str = "amle",
    pool: bool | str = "auto",
    control: str = "notyet",
    base: str = "universal",
    sample: str = "pair",
    anticipation: float = 0,
    weights: str | None = None,
    cluster: str | None = None,
    level: float = 0.95,
    inference: str = "auto",
    bootstrap: int = 0,
    seed: int = 0,
    n_jobs: int = -1,
    progress: bool | str = "auto",
) -> LearnedFit:
    """Group-time effects and who gained from them, by machine learning (Hatamyar, Kreif, Rocha and Huber).

    The estimands are ATT(g, t), as in `att_gt`, and the conditional effect
    CATT(g, t, x) = E[Y_t(g) - Y_t(never) | first treated in g, X = x]. In cross-sections and with
    ``sample="stacked"``, the covariates' distribution may change, and the target is the treated in period t.

    Parameters
    ----------
    learner : str, scikit-learn estimator or dict
        "auto" is a penalised regression on linear terms, splines and pairwise products; the CATT also gets a Bayesian
        average of slopes, thresholds and interactions. Also "lasso" (linear terms), "forest" and "boosting". A dict
        sets the roles "outcome", "propensity" and "catt" separately.
    folds : int
        Cross-fitting folds. They split units, or clusters where given, and are stratified by cohort.
    repeats : int
        How many random splits to average over. A warning says when the split moves the overall effect much.
    balancing : {"amle", "ipw"}
        Minimax weights that balance the comparison units to the treated, or the propensity odds.
    pool : {"auto", True, False}
        Learn the CATT across cohorts and periods, sharing as much as held-out units support. Each cell's CATTs
        average to its own effect. False fits a model for each cell, as "auto" does if the treated lie in one or two
        clusters. Average effects do not depend on it.

    The other parameters are those of `att_gt`.

    Returns
    -------
    LearnedFit

    Examples
    --------
    >>> import didml
    >>> data = didml.simulate.staggered(2500, seed=1)
    >>> fit = didml.mldid("y ~ x1 + x2", data, unit="unit", time="time", cohort="cohort")
    >>> slopes = fit.blp("~ x1", by="event").tidy().query("term == 'x1'")
    >>> slopes["estimate"].round().tolist()
    [1.0, 2.0, 3.0]
    """
    return fit(MLDID(Spec.of("mldid", locals())), data, LearnedFit)
