"""Difference-in-differences with a continuous dose (Callaway, Goodman-Bacon and Sant'Anna 2024)."""

from itertools import compress
from typing import Any

import numpy as np

from didml._types import Floats
from didml.data.dataset import Dataset
from didml.errors import DataError, check_choice, check_whole, count
from didml.estimators.base import Problem, Solution
from didml.estimators.cellwise.estimator import Cellwise
from didml.estimators.cellwise.parametric import Parametric
from didml.estimators.dose_response.basis import DoseBasis
from didml.estimators.dose_response.calibration import CurveShocks
from didml.estimators.dose_response.curves import mean_curve
from didml.estimators.dose_response.doses import read_doses
from didml.inference.calibration.choice import FEW_CLUSTERS
from didml.inference.estimates import Estimates
from didml.options import Spec
from didml.traits import Traits

# Splines of a higher degree swing wildly at the ends of the range, and more knots follow the data better.
_MAX_DEGREE = 5
# Every coefficient has an influence function for each cohort, so more knots than this only exhaust the memory.
_MAX_KNOTS = 50


class DoseResponse(Cellwise):
    """The cells are those of `att_gt` by outcome regression. The curves in dose come with them."""

    name = "dose_response"
    traits = Traits(cell_by_cell=True, compared="never")

    def __init__(self, spec: Spec) -> None:
        super().__init__(spec)
        if spec.unit is None or spec.dose is None:
            raise DataError("dose_response regresses each unit's change in outcome on its dose: pass unit= and dose=.")
        check_choice("sample", spec.sample, ("pair", "balanced"))
        for name, least, most in ("degree", 1, _MAX_DEGREE), ("knots", 0, _MAX_KNOTS):
            check_whole(name, spec.settings[name], least)
            if spec.settings[name] > most:
                raise DataError(f"{name}={spec.settings[name]} is too many. Use at most {most}.")
        self.scorer, self.title = Parametric("reg"), "Dose response (Callaway, Goodman-Bacon and Sant'Anna)"

    def solve(self, problem: Problem) -> Solution:
        self.dose = read_doses(problem.prepared.table.column(str(self.spec.dose), "dose="), problem.data, self.notes)
        return super().solve(problem)

    def result_fields(self, problem: Problem, estimates: Estimates) -> dict[str, Any]:
        data, doses = problem.data, self.dose[~np.isnan(self.dose)]
        basis = DoseBasis.of(doses, self.spec.settings["degree"], self.spec.settings["knots"])
        model = CurveShocks(problem.shocks(), self.dose, basis) if problem.calibrated else None
        cells = list(compress(self.rows.cells, (status == "ok" for status in self.rows.columns["status"])))
        after = [cell for cell in cells if data.periods[cell.time] >= cell.cohort]
        effect, sizes = mean_curve(problem, after, self.dose, basis, model)
        placebo = mean_curve(problem, [cell for cell in cells if cell.time < cell.base], self.dose, basis, model)[0]
        self._note_basis(basis, doses, problem.calibrated)
        self._note_cohorts(data, basis, sizes)
        return {"_basis": basis, "_doses": doses, "_effect": effect, "_placebo": placebo}

    def _note_basis(self, basis: DoseBasis, doses: Floats, calibrated: bool) -> None:
        if basis.saturated:
            self.notes.add(
                f"The treated have {count(basis.size, 'distinct dose')}, so each gets its own mean, not a spline."
            )
            if not calibrated and (fewest := np.unique(doses, return_counts=True)[1].min()) < FEW_CLUSTERS:
                self.notes.warn(
                    f"One dose has only {count(fewest, 'unit')}, so its asymptotic standard error in response() is too "
                    'small. Pass inference="calibrated".'
                )
        elif (knots := len(basis.edges) - 2) < self.spec.settings["knots"]:
            self.notes.add(f"Many doses are tied, so the spline has {count(knots, 'knot')}.")

    def _note_cohorts(self, data: Dataset, basis: DoseBasis, sizes: dict[float, int]) -> None:
        """Report the cohorts that could not fit every coefficient."""
        if not (short := {data.clock.text(cohort): size for cohort, size in sizes.items() if size < basis.size}):
            return
        if basis.saturated:
            self.notes.warn(
                f"Some doses do not occur in {count(len(short), 'cohort')} ({_listed(list(short))}). A dose's effect "
                "averages the cohorts that have it, and slopes use only cohorts that have them all."
            )
            return
        degrees = _listed([f"to {size - 1} in cohort {cohort}" for cohort, size in short.items()])
        flat = " A cohort of degree 0 flattens the curve, and is left out of the slope." * (1 in short.values())
        self.notes.warn(
            f"Too few units or doses for the spline in {count(len(short), 'cohort')}, so a polynomial takes its place, "
            f"with the degree lowered {degrees}.{flat}"
        )


def _listed(items: list[str], most: int = 6) -> str:
    return ", ".join(items[:most]) + ", ..." * (len(items) > most)
