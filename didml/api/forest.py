"""Causal forests for difference-in-differences."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import joblib
import numpy as np

from didml._types import Floats
from didml.api.learned_warnings import with_learning_warnings
from didml.api.mldid import learned_fields
from didml.api.pipeline import fit_cells
from didml.cells import plan_cells
from didml.data.dataset import Dataset
from didml.data.prepare import prepare
from didml.errors import DataError, Notes, check_choice, check_whole
from didml.estimators.cellwise.cell_result import Scores
from didml.estimators.cellwise.loop import runs_elsewhere
from didml.estimators.cellwise.nuisances import CrossFitting
from didml.learners.roles import choose_learners
from didml.options import Spec, suggests_arguments
from didml.results import parts
from didml.results.forest import ForestFit

if TYPE_CHECKING:
    from didml.estimators.cellwise.forest import Forest

_INCONSISTENT = (
    'method="mrcf" removes period effects for the whole sample at once, so its CATTs are biased when effects differ '
    'between units. It is here to reproduce the paper; use "cffe".'
)
_ALL_PRE_PERIODS = (
    "From adoption on, a cell compares its period with all the earlier untreated ones, so trends must be parallel in "
    "all of them. Placebo cells compare with the base period."
)


@suggests_arguments
def forest(
    formula: str,
    data: Any,
    *,
    time: str,
    unit: str | None = None,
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
    cluster: str | None = None,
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
        As in `att_gt`. With "pair", a unit's other periods before treatment are used where it has them.

    The other parameters are those of `att_gt`.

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
    return _fit(data, Spec.of("forest", locals()))


def estimator_for(spec: Spec) -> "Forest":
    """The estimator that a call's arguments describe."""
    # Imported here because numba takes longer to load than the rest of the package.
    from didml.estimators.cellwise.forest import Forest
    from didml.learners.forest import ForestSettings

    # Fits saved before these arguments existed lack them.
    own = {"pool": False, "repeats": 1, **spec.settings}
    _check(replace(spec, settings=own))
    local = not runs_elsewhere(spec.n_jobs)
    cores = spec.n_jobs if spec.n_jobs > 0 else max(joblib.cpu_count() + 1 + spec.n_jobs, 1)
    growth = ForestSettings(int(own["trees"]), int(own["min_leaf"]), int(spec.seed), int(cores) if local else 1)
    nuisances = CrossFitting(choose_learners("auto", spec.seed, Notes()), repeats=own["repeats"], seed=spec.seed)
    pool = own["local_linear"] and own["method"] != "mrcf" if own["pool"] == "auto" else own["pool"]
    return Forest(own["method"], own["local_linear"], pool, growth, nuisances, spec.progress, remote=not local)


def _fit(source: Any, spec: Spec) -> ForestFit:
    from didml.estimators.cellwise.forest import ForestCellResult

    estimator, own, notes = estimator_for(spec), spec.settings, Notes()
    prepared = prepare(source, spec, notes, learned=True)
    if own["method"] == "mrcf":
        notes.warn(_INCONSISTENT)
    if own["method"] != "dcf" and spec.base != "efficient":
        notes.add(_ALL_PRE_PERIODS)
    if not prepared.data.covariate_names:
        notes.warn("The formula has no covariates to split on, so every CATT is its cell's average effect.")
    refined = ", local linear" * own["local_linear"] + ", pooled" * estimator.pool
    name = f"Causal forest ({own['method'].upper()}, {own['trees']:,} trees{refined})"
    fit, results = fit_cells(prepared, plan_cells(prepared.data, spec), spec, estimator, name, notes)
    estimator.nuisances.forget(prepared.data)

    importance = np.zeros(len(prepared.data.covariate_names))
    for row, result in results.items():
        if isinstance(result, ForestCellResult):
            importance += parts.effects(fit).mass[row] * result.catts.importance
        if result.scores is not None:
            error = _catt_error(prepared.data, result.scores, parts.estimates(fit).std_errors[row])
            results[row] = replace(result, scores=replace(result.scores, catt_error=error))
    fields = learned_fields(with_learning_warnings(fit, prepared.data, results, own["repeats"]), prepared, results)
    return ForestFit(**fields, _importance=importance / (importance.sum() or 1.0))


def _catt_error(data: Dataset, scores: Scores, cell_error: float) -> Floats:
    """The cell's own standard error serves without a forest, and is the least where few clusters are treated."""
    from didml.estimators.cellwise.forest import ENOUGH_CLUSTERS

    if scores.catt_error is None:
        return np.full(len(scores.rows), cell_error)
    units = data.unit[scores.rows[scores.treated]]
    few = len(np.unique(units if data.cluster is None else data.cluster[units])) < ENOUGH_CLUSTERS
    return np.maximum(scores.catt_error, np.nan_to_num(cell_error)) if few else scores.catt_error


def _check(spec: Spec) -> None:
    check_choice("method", spec.settings["method"], ("cffe", "dcf", "mrcf"))
    check_choice("local_linear", spec.settings["local_linear"], (True, False))
    check_choice("pool", spec.settings["pool"], ("auto", True, False))
    check_whole("trees", spec.settings["trees"], 4)
    check_whole("min_leaf", spec.settings["min_leaf"], 1)
    check_whole("repeats", spec.settings["repeats"], 1)
    if not spec.paired:
        remedy = "Pass unit=" if spec.unit is None else 'Use sample="pair" or "balanced"'
        raise DataError(
            f"forest removes unit effects, so it needs a panel with each unit seen more than once. {remedy}, or use "
            "mldid for repeated cross-sections and stacked samples."
        )
