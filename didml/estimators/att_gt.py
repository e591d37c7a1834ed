"""Callaway and Sant'Anna's group-time effects."""

from collections.abc import Sequence

from didml.cells import Cell
from didml.data.dataset import Dataset
from didml.errors import check_choice
from didml.estimators.cellwise.cell_result import CellEstimator
from didml.estimators.cellwise.cluster_moments import from_sums
from didml.estimators.cellwise.parametric import Parametric
from didml.estimators.cellwise.strata.estimator import Stratifiable
from didml.estimators.cellwise.strata.parametric import StratifiedParametric
from didml.options import Spec
from didml.traits import Traits

METHODS = {
    "dr": "doubly robust",
    "dr_imp": "improved doubly robust",
    "ipw": "inverse probability weighting",
    "reg": "outcome regression",
}


class AttGT(Stratifiable):
    """R's and Stata's spellings pass their own variant of the `scorer`, and Stata's its own `cells` and `title`."""

    name = "att_gt"
    traits = Traits(cell_by_cell=True, by_period=True, crosscheck="group_time")

    def __init__(
        self, spec: Spec, scorer: Parametric | None = None, cells: Sequence[Cell] | None = None, title: str = ""
    ) -> None:
        super().__init__(spec)
        method = spec.settings.get("method", "dr")
        check_choice("method", method, METHODS)
        self._parametric, self.cells = scorer or Parametric(method), cells
        self.scorer = self._parametric if spec.strata is None else StratifiedParametric(method)
        self.title, self.trim = title or f"Callaway and Sant'Anna, {METHODS[method]}", self._parametric.trim

    def scorer_of_sums(self, data: Dataset) -> CellEstimator:
        return from_sums(self._parametric, data)
