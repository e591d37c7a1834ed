"""Treatments that switch off, or take several values."""

from collections.abc import Sequence
from typing import Any

from didml.api.fit import fit
from didml.api.public import public_estimator
from didml.estimators.switching import SwitchingEstimator
from didml.options import Spec
from didml.results.switching import SwitchingFit


@public_estimator()
def switching(
    formula: str,
    data: Any,
    *,
    unit: str | Sequence[str],
    time: str,
    treatment: str | None = None,
    cohort: str | None = None,
    effects: int | None = None,
    placebos: int | None = None,
    direction: str = "both",
    normalize: bool = False,
    same_switchers: bool = False,
    control: str = "notyet",
    sample: str = "pair",
    weights: str | None = None,
    cluster: str | Sequence[str] | None = None,
    strata: str | Sequence[str] | None = None,
    level: float = 0.95,
    inference: str = "auto",
    bootstrap: int = 0,
    seed: int = 0,
) -> SwitchingFit:
    """De Chaisemartin and D'Haultfoeuille's (2024) event study, for treatments that switch off or have doses.

    F is the period of a unit's first change of treatment. Event time e compares its change in outcome from F - 1 to
    F + e with that of units that started at the same treatment and have not yet changed. That estimates the effect of
    its actual treatments against having kept the first one. Decreases count with a minus sign, and units stay in
    after switching back. Their effect l is event l - 1, and their placebo l is event -l - 1.

    Periods without an outcome still date the switches, and count in event time. If `unit` is a group with several
    people in each period, their rows are averaged, and each mean is weighted by its rows' total weight.

    Parameters
    ----------
    formula : str
        Covariates enter in levels. For each first treatment, their slopes come from a regression in first
        differences on the units that have not yet changed. A switcher whose change they do not determine is left out.
    unit : str or list of str
        The column of each row's unit, or of its group; or several that make its id together.
    treatment, cohort : str
        Exactly one: each row's treatment, whose first value must be one that other units share; or the first period
        of a binary treatment that stays on.
    effects, placebos : int, optional
        How many of each. By default all the effects that the data allow, and up to as many placebos.
    direction : {"both", "in", "out"}
        Use all switchers, those whose treatment first rises, or those whose treatment first falls.
    normalize : bool
        Divide each row by the switchers' mean change in treatment, summed over the periods since F.
    same_switchers : bool
        Use only the switchers for which all the `effects` can be estimated, so that event times differ in their
        horizon and not in their units. Placebos use those of them that are seen early enough.
    control : {"notyet", "never"}
        Compare with all units that have not yet changed, or only with those that never do.
    sample : {"pair", "balanced"}
        A comparison uses the units seen in its periods, or only those seen in every period.
    weights : str, optional
        The column of sampling weights. A comparison uses those of its last period.
    strata : str or list of str, optional
        A column that is constant within units, or several. Switchers are compared only within its values, so each
        stratum has its own trend, as with the authors' ``trends_nonparam``.
    inference : {"auto", "calibrated", "asymptotic"}
        "calibrated" holds with few clusters, and "auto" chooses it if a group has under 20 effective ones.
        "asymptotic" gives the standard errors of the authors' programs, which can be far too large with covariates or
        small strata. The other two allow for the slopes and the strata's means by their influence functions.

    Returns
    -------
    SwitchingFit
        Its `overall` is the total effect per unit of treatment.

    Examples
    --------
    >>> import didml
    >>> data = didml.simulate.staggered(2000, seed=1).eval("on = (cohort > 0) & (time == cohort)")
    >>> didml.switching("y ~ 1", data, unit="unit", time="time", treatment="on").tidy()["event"].tolist()
    [-2, -1, 0, 1, 2]
    """
    return fit(SwitchingEstimator(Spec.of("switching", locals())), data, SwitchingFit)
