"""Machine-learning group-time effects and dynamic CATTs."""

from collections.abc import Sequence
from typing import Any

from didml.api.fit import fit
from didml.api.public import public_estimator
from didml.estimators.mldid import MLDID
from didml.estimators.proportional.estimators import ProportionalMLDID
from didml.options import Spec
from didml.results.learned import LearnedFit


@public_estimator()
def mldid(
    formula: str,
    data: Any,
    *,
    time: str,
    unit: str | Sequence[str] | None = None,
    cohort: str | None = None,
    treatment: str | None = None,
    learner: Any = "auto",
    folds: int = 5,
    repeats: int = 1,
    balancing: str = "amle",
    pool: bool | str = "auto",
    link: str = "identity",
    control: str = "notyet",
    base: str = "universal",
    sample: str = "pair",
    anticipation: float = 0,
    weights: str | None = None,
    cluster: str | Sequence[str] | None = None,
    strata: str | Sequence[str] | None = None,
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
    spec = Spec.of("mldid", locals())
    return fit(ProportionalMLDID(spec) if link == "log" else MLDID(spec), data, LearnedFit)
