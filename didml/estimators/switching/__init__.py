"""De Chaisemartin and D'Haultfoeuille's event study, for treatments that switch off or take several values."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from didml._types import Floats, Ints
from didml.data.dataset import Dataset
from didml.errors import check_choice, check_whole
from didml.estimators.base import Estimator, EventRows, Linearization, Problem, Solution
from didml.estimators.regression.estimability import collinear_with
from didml.estimators.switching.comparisons import Histories, Switching, Totals
from didml.estimators.switching.notes import (
    choose_rows,
    confounder_names,
    note_authors_errors,
    note_errors,
    note_histories,
    note_periods,
)
from didml.inference.deferred import DeferredInfluence, StoredInfluence
from didml.inference.estimates import Estimates
from didml.options import Spec
from didml.traits import Traits

_SIGNS = {"both": (1, -1), "in": (1,), "out": (-1,)}


class SwitchingEstimator(Estimator):
    """Each event time compares switchers with units that start at the same treatment and have not yet changed."""

    name = "switching"
    traits = Traits(
        r_package="DIDmultiplegtDYN",
        by_cohort=False,
        needs_untreated=False,
        doses=True,
        counts_periods=True,
        placebos="the effects' mirror images, on the same units",
    )

    @classmethod
    def traits_for(cls, settings: Mapping[str, Any]) -> Traits:
        refusal = "With normalize=True each event time has its own scale. Fit again without it."
        return replace(cls.traits, no_common_base=refusal) if settings.get("normalize") in (True,) else cls.traits

    def __init__(self, spec: Spec) -> None:
        super().__init__(spec)
        _check_options(spec)

    def solve(self, problem: Problem) -> Solution:
        data, spec, notes = problem.data, self.spec, self.notes
        doses = 1.0 * (data.clock.positions[:, None] >= data.cohort) if data.treatment is None else data.treatment
        histories, signs = Histories.of(doses), _SIGNS[spec.settings["direction"]]
        note_histories(data, histories, spec, notes)
        note_periods(data, notes)
        estimator = Switching(data, histories, _events(data, spec), signs, spec.control == "never")
        if spec.settings.get("same_switchers"):
            estimator.keep_same_switchers()
        totals = estimator.totals()
        rows = choose_rows(estimator, totals, spec, problem.prepared.losses, notes)
        note_errors(estimator, totals, notes)
        if spec.inference == "asymptotic":
            if estimator.slopes:
                note_authors_errors(totals, problem.sampling, notes)
            totals = replace(totals, influence=totals.authors)

        events = estimator.events[rows]
        divisor = (totals.exposure if spec.settings["normalize"] else totals.mass)[rows]
        known = divisor > 0
        entries = 1 / divisor[known], (np.flatnonzero(known), rows[known])
        scale = sparse.csr_array(entries, (len(rows), len(totals.mass)))
        means = _sums(totals, problem).combine(scale)
        reasons = ["reference", "ok", collinear_with(confounder_names(estimator))]
        conditions = [events == -1, known, estimator.undetermined_rows[rows]]
        status = np.select(conditions, reasons, "no switchers with a comparison").tolist()
        columns = {"n_treated": totals.n_switchers[rows], "n_control": totals.n_control[rows], "status": status}
        self._masses, self._doses = divisor * (events >= 0), totals.dose[rows] * (events >= 0)
        return Solution(
            title="De Chaisemartin and D'Haultfoeuille",
            rows=EventRows(events.astype(float), columns),
            values=np.where(known | (events == -1), means.values, np.nan),
            influence=means.influence,
            linearization=Linearization(
                lambda shocks: estimator.response(shocks).combine(scale), estimator.adjusted_outcome
            ),
            deferred=means.deferred,
            design=_design(spec),
            groups=_switchers(histories, totals),
        )

    def result_fields(self, problem: Problem, estimates: Estimates) -> dict[str, Any]:
        overall = total_effect(estimates, self._masses, self._doses)
        return {"_overall": overall, "_masses": self._masses, "_doses": self._doses}


def total_effect(estimates: Estimates, masses: Floats, doses: Floats) -> Estimates | None:
    """The sum of the effects over all switchers, divided by the sum of their changes in treatment."""
    return estimates.combine(masses[None] / doses.sum()) if doses.any() else None


def _sums(totals: Totals, problem: Problem) -> Estimates:
    """Each event time's sum of effects over its switchers."""
    sampling = problem.sampling
    if not problem.calibrated:
        return Estimates(totals.effect, totals.influence, sampling)
    # The authors' residual of a lone switcher holds its effect, which would widen the interval with the effect's
    # size. Calibration starts from the plain residuals, and `influence()` still gives the scaled ones.
    scaled = DeferredInfluence.of(StoredInfluence(sparse.csr_array(totals.influence)))
    return Estimates(totals.effect, sampling.cluster_sums(totals.plain), sampling, deferred=scaled)


def _check_options(spec: Spec) -> None:
    check_choice("direction", spec.settings["direction"], _SIGNS)
    check_choice("normalize", spec.settings["normalize"], (False, True))
    check_choice("same_switchers", spec.settings.get("same_switchers", False), (False, True))
    check_choice("sample", spec.sample, ("pair", "balanced"))
    for name, least in (("effects", 1), ("placebos", 0)):
        if spec.settings[name] is not None:
            check_whole(name, spec.settings[name], least)


def _events(data: Dataset, spec: Spec) -> Ints:
    """The event times that were asked for, as far as so many periods can have them."""
    size = len(data.clock.positions)
    effects = min(spec.settings["effects"] or size, size - 1)
    placebos = effects if spec.settings["placebos"] is None else spec.settings["placebos"]
    return np.arange(-1 - min(placebos, (size - 1) // 2), effects)


def _design(spec: Spec) -> str:
    others = "never change" if spec.control == "never" else "have not yet changed"
    who = {"both": "", "in": "; increases only", "out": "; decreases only"}[spec.settings["direction"]]
    scale = "; per unit of treatment" * spec.settings["normalize"]
    same = "; the same switchers in every effect" * spec.settings.get("same_switchers", False)
    return f"compared with units that start alike and {others}{who}{scale}{same}"


def _switchers(histories: Histories, totals: Totals) -> tuple[str, str]:
    step = histories.step[totals.used]
    return "Switchers", f"{np.count_nonzero(step > 0):,} in and {np.count_nonzero(step < 0):,} out"
