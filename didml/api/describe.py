"""Say in words what was fitted, and what the user should know about it."""

from collections import Counter
from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from didml._types import Floats
from didml.data.dataset import Dataset
from didml.data.prepare import Prepared
from didml.errors import Notes, count, examples
from didml.estimators.overlap import TRIM
from didml.estimators.scored import Scored
from didml.inference.estimates import Sampling
from didml.options import Spec
from didml.results.result import About

_FEW_CLUSTERS = 20


def describe(prepared: Prepared, spec: Spec, name: str, design: str | None = None) -> About:
    """The heading of every result. `design` replaces the line on the comparison group and base period."""
    data, labels = prepared.data, prepared.table.labels
    text, outcome = data.clock.text, labels.get(data.outcome_name, data.outcome_name)
    sample = f"{count(data.n_rows, 'row')} in repeated cross-sections"
    if spec.unit is not None:
        shape = "a balanced panel" if data.balanced else "an unbalanced panel"
        sample = f"{count(data.n_units, 'unit')}, {count(data.n_rows, 'row')}; {shape}, sample={spec.sample!r}"
    never = len(data.cohort_ranges.get(np.inf, ()))
    comparison = "never treated" if spec.control == "never" else "not yet treated"
    facts = {
        "Formula": spec.formula,
        "Outcome": outcome if outcome != data.outcome_name else "",
        "Sample": sample,
        "Periods": f"{len(data.periods):,}, from {text(data.periods[0])} to {text(data.periods[-1])}",
        "Cohorts": f"{len(data.estimated_cohorts):,}, and {count(never, 'never-treated unit')}",
        "Design": design or f"compared with the {comparison}; {spec.base} base; anticipation {spec.anticipation}",
        "Weights": spec.weights or "",
        "Inference": _inference(sampling_of(data, spec), spec),
    }
    shown = tuple((heading, fact) for heading, fact in facts.items() if fact)
    return About(spec, name, outcome, data.n_rows, data.n_units, shown, dict(labels))


def sampling_of(data: Dataset, spec: Spec) -> Sampling:
    return Sampling(
        data.unit_ids, data.cluster, float(spec.level), int(spec.bootstrap), int(spec.seed), spec.multiplier
    )


def _inference(sampling: Sampling, spec: Spec) -> str:
    method = f"multiplier bootstrap ({spec.bootstrap:,} draws)" if spec.bootstrap else "analytic"
    by = spec.cluster or spec.unit
    clusters = f"clustered by {by} ({sampling.n_clusters:,})" if by else "robust"
    return f"{method}, {clusters}; {spec.level * 100:g}% intervals and uniform bands"


def note_small_groups(data: Dataset, spec: Spec, notes: Notes) -> None:
    """Warn where too few independent observations stand behind a standard error."""
    clusters = sampling_of(data, spec).n_clusters
    if clusters < _FEW_CLUSTERS:
        noun = "cluster" if spec.cluster else "unit"
        notes.warn(
            f"There are only {count(clusters, noun)}: with so few clusters, standard errors tend to be too small."
        )
    small: dict[str, list[str]] = {"unit": [], "cluster": []}
    for cohort, rows in zip(data.cohort_ranges, _fewest_rows(data), strict=True):
        if rows <= 2:
            small["unit"].append(data.clock.text(cohort))
        elif data.cluster is not None and 0 < len(np.unique(data.cluster[data.members([cohort], True)])) <= 2:
            small["cluster"].append(data.clock.text(cohort))
    for noun, cohorts in small.items():
        if cohorts:
            where = "" if noun == "cluster" or data.balanced else " in some period"
            where += " among the eligible or ineligible" if noun == "unit" and data.eligible is not None else ""
            notes.warn(
                f"Standard errors are unreliable for {count(len(cohorts), 'cohort')} with only one or two {noun}s"
                f"{where} ({', '.join(cohorts[:8])}{', ...' if len(cohorts) > 8 else ''})."
            )


def _fewest_rows(data: Dataset) -> Floats:
    """For each cohort, the fewest rows that it, or its eligible or ineligible part, has in a period that has any."""
    sizes = [len(units) for units in data.cohort_ranges.values()]
    group = 2 * np.repeat(np.arange(len(sizes)), sizes) + (0 if data.eligible is None else data.eligible)
    parts = [slice(None)] if data.balanced else [data.unit[start:stop] for start, stop in pairwise(data.starts)]
    fewest = np.full(2 * len(sizes), np.inf)
    for units in parts:
        rows = np.bincount(group[units], minlength=len(fewest))
        fewest = np.where(rows > 0, np.minimum(fewest, rows), fewest)
    return fewest.reshape(-1, 2).min(axis=1)


def note_cells(data: Dataset, results: Sequence[Scored], notes: Notes, trim: float = TRIM) -> None:
    """One note for each kind of event in the cells, with how many it touched."""
    if missing := Counter(result.status for result in results if result.status != "ok"):
        reasons = "; ".join(f"{reason} ({number})" for reason, number in missing.most_common(4))
        notes.warn(f"No estimate for {count(missing.total(), 'cell')} of {len(results):,}: {reasons}. See `status`.")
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
    if remarks := Counter(remark for result in results for remark in result.remarks):
        notes.warn(" ".join(f"In {count(number, 'cell')}, {remark}." for remark, number in remarks.most_common(8)))
