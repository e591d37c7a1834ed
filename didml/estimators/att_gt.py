"""Callaway and Sant'Anna's group-time effects."""

from collections.abc import Sequence

from didml.cells import Cell
from didml.data.dataset import Dataset
from didml.errors import check_choice
from didml.estimators.cellwise.cluster_moments import from_sums
from didml.estimators.cellwise.estimator import Cellwise
from didml.estimators.cellwise.parametric import Parametric
from didml.options import Spec
from didml.traits import Traits

METHODS = {
    "dr": "doubly robust",
    "dr_imp": "improved doubly robust",
    "ipw": "inverse probability weighting",
    "reg": "outcome regression",
}


class AttGT(Cellwise):
    """R's and Stata's spellings pass their own variant of the `scorer`, and Stata's its own `cells` and `title`."""

    name = "att_gt"
    traits = Traits(cell_by_cell=True, crosscheck="group_time")
    scorer: Parametric

    def __init__(
        self, spec: Spec, scorer: Parametric | None = None, cells: Sequence[Cell] | None = None, title: str = ""
    ) -> None:
        super().__init__(spec)
        method = spec.settings.get("method", "dr")
        check_choice("method", method, METHODS)
        self.scorer, self.cells = scorer or Parametric(method), cells
        self.title, self.trim = title or f"Callaway and Sant'Anna, {METHODS[method]}", self.scorer.trim

    def scorer_of_sums(self, data: Dataset) -> Parametric:
        return from_sums(self.scorer, data)
