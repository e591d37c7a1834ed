"""Causal forests for difference-in-differences."""

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import joblib
import numpy as np

from didml._types import Floats
from didml.data.dataset import Dataset
from didml.errors import DataError, Notes, check_choice, check_whole
from didml.estimators.base import Problem, Solution
from didml.estimators.cellwise.cell_result import Scores
from didml.estimators.cellwise.loop import runs_elsewhere
from didml.estimators.cellwise.nuisances import CrossFitting
from didml.estimators.mldid import WithCatts
from didml.inference.estimates import Estimates
from didml.learners.roles import choose_learners
from didml.options import Spec
from didml.traits import Traits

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


class CausalForests(WithCatts):
    """Kattenberg, Scheer and Thiel's forests for the CATTs, beside doubly robust average effects."""

    name = "forest"
    traits = Traits(cell_by_cell=True, learned=True, compared="never", crosscheck="forest")

    @classmethod
    def traits_for(cls, settings: Mapping[str, Any]) -> Traits:
        if str(method := settings.get("method", "cffe")) == "dcf":
            return cls.traits
        return replace(
            cls.traits,
            no_common_base=f"forest(method={method!r}) compares each period from adoption on with the mean of all the "
            'earlier ones, so its event study has no common base period. Use method="dcf", or mldid.',
        )

    def __init__(self, spec: Spec) -> None:
        super().__init__(spec)
        self.scorer = forest = estimator_for(spec)
        refined = ", local linear" * forest.local_linear + ", pooled" * forest.pool
        self.title = f"Causal forest ({forest.method.upper()}, {spec.settings['trees']:,} trees{refined})"

    def solve(self, problem: Problem) -> Solution:
        if self.spec.settings["method"] == "mrcf":
            self.notes.warn(_INCONSISTENT)
        if self.spec.settings["method"] != "dcf" and self.spec.base != "efficient":
            self.notes.add(_ALL_PRE_PERIODS)
        if not problem.data.covariate_names:
            self.notes.warn("The formula has no covariates to split on, so every CATT is its cell's average effect.")
        return super().solve(problem)

    def result_fields(self, problem: Problem, estimates: Estimates) -> dict[str, Any]:
        from didml.estimators.cellwise.forest import ForestCellResult

        data = problem.data
        importance, mass = np.zeros(len(data.covariate_names)), self.rows.effects(data, estimates).mass
        for row, result in self.results.items():
            if isinstance(result, ForestCellResult):
                importance += mass[row] * result.catts.importance
            if result.scores is not None:
                error = _catt_error(data, result.scores, estimates.std_errors[row])
                self.results[row] = replace(result, scores=replace(result.scores, catt_error=error))
        return super().result_fields(problem, estimates) | {"_importance": importance / (importance.sum() or 1.0)}


def estimator_for(spec: Spec) -> "Forest":
    """The estimator that a call's arguments describe."""
    # Imported here because numba takes longer to load than the rest of the package.
    from didml.estimators.cellwise.forest import Forest
    from didml.learners.forest import ForestSettings

    # Fits saved before these arguments existed lack them.
    settings = {"pool": False, "repeats": 1, **spec.settings}
    _check(replace(spec, settings=settings))
    local = not runs_elsewhere(spec.n_jobs)
    cores = spec.n_jobs if spec.n_jobs > 0 else max(joblib.cpu_count() + 1 + spec.n_jobs, 1)
    growth = ForestSettings(
        int(settings["trees"]), int(settings["min_leaf"]), int(spec.seed), int(cores) if local else 1
    )
    nuisances = CrossFitting(choose_learners("auto", spec.seed, Notes()), repeats=settings["repeats"], seed=spec.seed)
    pool = settings["local_linear"] and settings["method"] != "mrcf" if settings["pool"] == "auto" else settings["pool"]
    return Forest(
        settings["method"], settings["local_linear"], pool, growth, nuisances, spec.progress, remote=not local
    )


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
