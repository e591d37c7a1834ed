"""Causal forests for difference-in-differences."""

from collections.abc import Sequence
from typing import Any

from didml.api.fit import fit
from didml.api.public import public_estimator
from didml.estimators.forest import CausalForests
from didml.options import Spec
from didml.results.forest import ForestFit


@public_estimator()
def forest(
    formula: str,
    data: Any,
    *,
    time: str,
    unit: str | Sequence[str] | None = None,
    cohort: str | None = None,
    treatment: str | None = None,
    method: str = "cffe",
    trees: int = 2000,
    min_leaf: int = 5,
    local_linear: bool = True,
    pool: bool | str = "auto",
    repeats: int = 1,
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
) -> ForestFit:
    """Conditional effects from causal forests with fixed effects (Kattenberg, Scheer and Thiel). Needs a panel.

    Each cell from adoption on gets an honest forest for CATT(g, t, x) = E[Y_t(g) - Y_t(never) | first treated in g,
    X = x], with a standard error for every unit. ATT(g, t) is doubly robust, from the nuisance models of `mldid`.

    Parameters
    ----------
    method : {"cffe", "dcf", "mrcf"}
        "cffe" removes unit and period effects locally, and uses all the periods before treatment (the paper's
        equation 21). "dcf" uses the change since the base period, centred by regression forests (equation 23).
        "mrcf" removes the effects globally (equation 22), which is inconsistent.
    trees : int
        Trees in each forest, rounded up to an even number. With few, the CATTs' standard errors are noisy and large.
    min_leaf : int
        The fewest units on either side of a split. Each side also keeps treated and comparison units.
    local_linear : bool
        Remove the comparison units' trend, screen the covariates by importance, and correct the forest with a local
        ridge regression where that predicts better out of bag. Standard errors then allow for smoothing bias. False
        gives the paper's estimator.
    pool : {"auto", True, False}
        Also grow forests that are shared by all the cells, by each cohort's and by each period's, and use them as far
        as they predict better out of bag. "auto" does so except for the paper's estimators: ``local_linear=False``
        and "mrcf". Average effects do not depend on it.
    repeats : int
        How many random splits the nuisance models of the average effects are averaged over, as in `mldid`.
    sample : {"pair", "balanced"}
        A cell uses the units seen in both its periods, with their other periods before treatment where they have
        them; or only the units seen in every period.
    unit : str
        The column of each row's unit.

    Returns
    -------
    ForestFit

    Examples
    --------
    >>> import didml
    >>> data = didml.simulate.forest_single_event(600)
    >>> fit = didml.forest("y ~ x1 + x2 + x3", data, unit="unit", time="time", cohort="cohort", trees=200)
    >>> fit.importance().index[0]
    'x1'
    """
    return fit(CausalForests(Spec.of("forest", locals())), data, ForestFit)
