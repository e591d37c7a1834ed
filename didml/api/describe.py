"""Say in words what was fitted, and what the user should know about it."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from didml.api.inference import Inference
from didml.cells import base_events, why_missing
from didml.data.dataset import Dataset
from didml.data.prepare import Prepared
from didml.errors import Notes, count, examples, plain
from didml.estimators.cellwise.cell_result import CellResult
from didml.estimators.cellwise.overlap import TRIM
from didml.events import event_time
from didml.options import Spec
from didml.results.base import FitDescription

_EFFICIENT = "parallel trends in all periods before adoption too, as the efficient base uses every one of them"


def describe(
    prepared: Prepared, spec: Spec, name: str, inference: Inference, design: str | None = None
) -> FitDescription:
    """The heading of every result. `design` replaces the line on the comparison group and base period."""
    data, labels = prepared.data, prepared.table.labels
    text, outcome = data.clock.text, labels.get(data.outcome_name, data.outcome_name)
    sample = f"{count(data.n_rows, 'row')} in repeated cross-sections"
    if spec.unit is not None:
        shape = "a balanced panel" if data.balanced else "an unbalanced panel"
        sample = f"{count(data.n_units, 'unit')}, {count(data.n_rows, 'row')}; {shape}, sample={spec.sample!r}"
    never = count(len(data.cohort_ranges.get(np.inf, ())), f"never-treated {'unit' if spec.unit else 'row'}")
    comparison = "never treated" if spec.control == "never" else "not yet treated"
    design = design or f"compared with the {comparison}; {spec.base} base; anticipation {plain(spec.anticipation)}"
    facts = {
        "Formula": spec.formula,
        "Outcome": outcome if outcome != data.outcome_name else "",
        "Sample": sample,
        "Periods": f"{len(data.periods):,}, from {text(data.periods[0])} to {text(data.periods[-1])}",
        "Cohorts": f"{len(data.estimated_cohorts):,}, and {never}",
        "Design": design,
        "Assumes": _EFFICIENT if spec.base == "efficient" else "",
        "Weights": spec.weights or "",
        "Inference": inference.text,
    }
    shown = tuple((heading, fact) for heading, fact in facts.items() if fact)
    steps = tuple(np.unique(event_time(data.periods[1:], data.periods[:-1])).tolist())
    bases = tuple(base_events(data, spec.anticipation).tolist())
    return FitDescription(spec, name, outcome, data.n_rows, data.n_units, shown, dict(labels), bases, steps)


def note_cells(data: Dataset, results: Sequence[CellResult], notes: Notes, trim: float = TRIM) -> None:
    """One note for each kind of event in the cells, with how many it touched."""
    if missing := [result.status for result in results if result.status != "ok"]:
        notes.warn(f"No estimate for {count(len(missing), 'cell')} of {len(results):,}: {why_missing(missing)}")
    if left_out := Counter(data.covariate_names[column] for result in results for column in result.left_out):
        listed = ", ".join(f"{name!r} in {count(number, 'cell')}" for name, number in left_out.most_common(8))
        more = f", and {len(left_out) - 8:,} more ({examples(list(left_out)[8:])})" if len(left_out) > 8 else ""
        notes.warn(f"Left out covariates that are constant or collinear: {listed}{more}.")
    if trimmed := [number for result in results if (number := sum(item.n_trimmed for item in result.overlap))]:
        notes.warn(
            f"Comparison units with a propensity score of {trim} or more got no weight: up to {max(trimmed):,} "
            f"in each of {count(len(trimmed), 'cell')}."
        )
    if poor := sum(any(item.propensity_max > 0.999 for item in result.overlap) for result in results):
        notes.warn(f"Overlap is poor in {count(poor, 'cell')}: some propensity scores exceed 0.999. See diagnostics().")
    _note_worse_balance(data, results, notes)
    if remarks := Counter(remark for result in results for remark in result.remarks):
        notes.warn(" ".join(f"In {count(number, 'cell')}, {remark}." for remark, number in remarks.most_common(8)))


def _note_worse_balance(data: Dataset, results: Sequence[CellResult], notes: Notes) -> None:
    """Warn if weighting left the groups much further apart on a covariate, and name the worst case."""
    worse = [[item for item in result.overlap if item.worsened.any()] for result in results]
    if not any(worse):
        return
    worst = max((item for items in worse for item in items), key=lambda item: item.worsened.max())
    column = int(worst.worsened.argmax())
    before, after = worst.imbalance[:, column]
    notes.warn(
        f"Weighting worsened the balance in {count(sum(map(bool, worse)), 'cell')}: at worst, the difference in "
        f"{data.covariate_names[column]!r} went from {before:.2f} to {after:.2f} standard deviations. The estimates "
        "there rest on the outcome model. See diagnostics().balance(), and try fewer or less skewed covariates."
    )
