"""Triple differences, parametric or learned."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from didml.errors import DataError, check_choice
from didml.estimators.att_gt import METHODS
from didml.estimators.base import Estimator, Problem, Solution
from didml.estimators.cellwise.estimator import Cellwise
from didml.estimators.cellwise.learned import LearnedTriple
from didml.estimators.cellwise.parametric import Parametric
from didml.estimators.cellwise.strata.estimator import Stratifiable
from didml.estimators.cellwise.strata.parametric import StratifiedParametric
from didml.estimators.cellwise.triple import TripleDifference
from didml.estimators.mldid import MLDID
from didml.inference.estimates import Estimates
from didml.options import Spec
from didml.traits import Traits

_LEARNING_DEFAULTS = {"learner": "auto", "folds": 5, "repeats": 1, "balancing": "amle", "pool": "auto"}


class DDD(Estimator):
    """Ortiz-Villavicencio and Sant'Anna's estimator, or with ``method="ml"`` its cross-fitted form."""

    name = "ddd"
    traits = Traits(cell_by_cell=True, by_period=True, triple=True, crosscheck="group_time")

    @classmethod
    def traits_for(cls, settings: Mapping[str, Any]) -> Traits:
        learned = str(settings.get("method")) == "ml"
        return replace(cls.traits, learned=True, sparse_factors=True, crosscheck="learned") if learned else cls.traits

    def __init__(self, spec: Spec) -> None:
        check_choice("method", spec.settings["method"], ("dr", "ipw", "reg", "ml"))
        self._variant: Cellwise
        if spec.traits.learned:
            self._variant = MLDID(spec, LearnedTriple, "Triple differences by machine learning")
        else:
            self._variant = _ParametricDDD(spec)
        self.spec, self.notes = self._variant.spec, self._variant.notes

    def solve(self, problem: Problem) -> Solution:
        return self._variant.solve(problem)

    def result_fields(self, problem: Problem, estimates: Estimates) -> dict[str, Any]:
        return self._variant.result_fields(problem, estimates)


class _ParametricDDD(Stratifiable):
    def __init__(self, spec: Spec) -> None:
        for name, default in _LEARNING_DEFAULTS.items():
            if spec.settings[name] != default:
                raise DataError(f'{name}= applies only to method="ml". Leave it out, or change the method.')
        method = spec.settings["method"]
        super().__init__(replace(spec, settings={"method": method}))
        self.scorer = TripleDifference(Parametric(method)) if spec.strata is None else StratifiedParametric(method)
        self.title = f"Triple differences, {METHODS[method]}"
