"""Doubly robust triple differences."""

from collections.abc import Sequence
from typing import Any

from didml.api.fit import fit
from didml.api.public import public_estimator
from didml.estimators.ddd import DDD
from didml.options import Spec
from didml.results.fit import Fit
from didml.results.learned import LearnedFit


@public_estimator()
def ddd(
    formula: str,
    data: Any,
    *,
    time: str,
    unit: str | Sequence[str] | None = None,
    cohort: str | None = None,
    treatment: str | None = None,
    eligible: str,
    method: str = "dr",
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
    cluster: str | Sequence[str] | None = None,
    strata: str | Sequence[str] | None = None,
    level: float = 0.95,
    inference: str = "auto",
    bootstrap: int = 0,
    seed: int = 0,
    n_jobs: int = -1,
    progress: bool | str = "auto",
) -> Fit:
    """Triple differences, with covariates and staggered adoption (Ortiz-Villavicencio and Sant'Anna).

    A unit is treated if it is eligible and its group has enabled the policy. The estimand is
    ATT(g, t) = E[Y_t(g) - Y_t(never) | group enables in g, eligible]. Given the covariates, the gap in trends
    between eligible and ineligible units must be the same in every group.

    Parameters
    ----------
    cohort, treatment : str
        Exactly one: the period in which the unit's group enables the policy, or an indicator that it has.
        Both describe the group, so they are set for ineligible units too.
    method : {"dr", "ipw", "reg", "ml"}
        Doubly robust, weighting, regression, or cross-fitted machine learning with CATTs.
        Only "ml" takes `learner`, `folds`, `repeats`, `balancing` and `pool`.

    Returns
    -------
    Fit, or LearnedFit with ``method="ml"``

    Examples
    --------
    >>> import didml
    >>> data = didml.simulate.staggered_triple(3000)
    >>> fit = didml.ddd("y ~ x1 + x2 + x3 + x4", data, unit="unit", time="time", cohort="cohort", eligible="eligible")
    >>> fit.aggregate("event", min_event=0).tidy()["estimate"].round().tolist()
    [1.0, 2.0, 3.0]
    """
    spec = Spec.of("ddd", locals())
    return fit(DDD(spec), data, LearnedFit if spec.traits.learned else Fit)
