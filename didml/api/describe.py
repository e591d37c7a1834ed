"""Say in words what was fitted."""

import numpy as np

from didml.api.inference import Inference
from didml.cells import base_events
from didml.errors import count, plain
from didml.estimators.base import Problem, Solution
from didml.events import event_time
from didml.results.base import FitDescription

_LOG_LINK = "effects are log ratios of means, under parallel trends in the log of the mean"
_EFFICIENT = "parallel trends in all periods before adoption too, as the efficient base uses every one of them"


def describe(problem: Problem, solution: Solution, inference: Inference) -> FitDescription:
    """The heading of every result."""
    prepared, spec, design = problem.prepared, problem.spec, solution.design
    data, labels = prepared.data, prepared.table.labels
    text, outcome = data.clock.text, labels.get(data.outcome_name, data.outcome_name)
    n_rows, n_units = data.sample_size
    sample = f"{count(n_rows, 'row')} in repeated cross-sections"
    if spec.unit is not None:
        shape = "a balanced panel" if data.balanced else "an unbalanced panel"
        sample = f"{count(n_units, 'unit')}, {count(n_rows, 'row')}; {shape}, sample={spec.sample!r}"
    never = count(
        data.count(data.cohort_ranges.get(np.inf, range(0))), f"never-treated {'unit' if spec.unit else 'row'}"
    )
    comparison = "never treated" if spec.control == "never" else "not yet treated"
    design = design or f"compared with the {comparison}; {spec.base} base; anticipation {plain(spec.anticipation)}"
    groups, sizes = solution.groups or ("Cohorts", f"{len(data.estimated_cohorts):,}, and {never}")
    eligible = (
        ""
        if data.eligible is None
        else count(data.count(np.flatnonzero(data.eligible)), "unit" if spec.unit else "row")
    )
    facts = {
        "Formula": spec.formula,
        "Outcome": outcome if outcome != data.outcome_name else "",
        "Sample": sample,
        "Periods": f"{len(data.periods):,}, from {text(data.periods[0])} to {text(data.periods[-1])}",
        groups: sizes,
        "Eligible": f"{spec.eligible}, in {eligible}" if spec.eligible else "",
        "Design": design,
        "Strata": "" if data.stratum is None else f"{spec.strata} ({data.stratum.max() + 1:,}); compared only within",
        "Scale": _LOG_LINK if spec.link == "log" else "",
        "Assumes": _EFFICIENT if spec.base == "efficient" else "",
        "Weights": spec.weights or "",
        "Inference": inference.text,
    }
    shown = tuple((heading, fact) for heading, fact in facts.items() if fact)
    periods = data.clock.positions if spec.traits.counts_periods else data.periods
    steps = tuple(np.unique(event_time(periods[1:], periods[:-1])).tolist())
    bases = (-1.0,) if spec.traits.counts_periods else tuple(base_events(data, spec.anticipation).tolist())
    return FitDescription(spec, solution.title, outcome, n_rows, n_units, shown, dict(labels), bases, steps)
