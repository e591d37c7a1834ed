"""Synthetic difference-in-differences."""

from typing import Any

from didml.api.fit import fit
from didml.api.public import public_estimator
from didml.estimators.synthetic import SyntheticDiD
from didml.options import Spec
from didml.results.synthetic import SyntheticFit


@public_estimator()
def synthetic_did(
    formula: str,
    data: Any,
    *,
    time: str,
    unit: str | None = None,
    cohort: str | None = None,
    treatment: str | None = None,
    sample: str = "pair",
    anticipation: float = 0,
    weights: str | None = None,
    cluster: str | None = None,
    level: float = 0.95,
    inference: str = "auto",
    bootstrap: int = 0,
    seed: int = 0,
) -> SyntheticFit:
    """Synthetic difference-in-differences (Arkhangelsky, Athey, Hirshberg, Imbens and Wager 2021), by cohort.

    Each cohort is compared with a weighted mean of the never treated that ran parallel to it before adoption. Changes
    are measured from a weighted mean of the earlier periods that resembles the later ones. It suits one treated state
    or a few, and needs a balanced panel.

    Parameters
    ----------
    formula : str
        ``"y ~ 1"`` or, say, ``"y ~ x1 + log(pop)"``. Covariates are projected out first, with slopes from a regression
        of the untreated rows on unit and period effects. Standard errors take those slopes as known.
    unit : str
        The column of each row's unit.
    sample : {"pair", "balanced"}
        "pair" refuses an unbalanced panel, and "balanced" keeps the units that are seen in every period.
    weights : str, optional
        The column of sampling weights, one for each unit. They weigh the treated and the fit of the time weights, and
        the unit weights are shrunk towards them.
    inference : {"auto", "calibrated", "asymptotic"}
        "calibrated" draws on placebo adoptions by the never treated, and holds down to one treated unit. "asymptotic"
        is a jackknife with fixed weights. "auto" calibrates if a cohort, or the never treated, has under 20 effective
        clusters, and there is no `bootstrap`.

    Returns
    -------
    SyntheticFit
        A `Fit` with `unit_weights` and `time_weights`. It has no cells before adoption, as those periods were fitted.

    Examples
    --------
    >>> import didml
    >>> data = didml.simulate.staggered(500, seed=1)
    >>> fit = didml.synthetic_did("y ~ 1", data, unit="unit", time="time", cohort="cohort")
    >>> fit.aggregate("event").tidy()["event"].tolist()
    [0, 1, 2]
    """
    return fit(SyntheticDiD(Spec.of("synthetic_did", locals())), data, SyntheticFit)
