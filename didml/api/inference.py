"""Choose the kind of inference, and say which was chosen, why, and what it assumes."""

from dataclasses import dataclass, replace

import numpy as np

from didml.api.small_strata import has_small_strata
from didml.data.dataset import Dataset
from didml.data.relative import relative_outcomes
from didml.errors import Note, NoteCode, Notes, count
from didml.inference.calibration.choice import FEW_CLUSTERS, GroupSize, small_groups
from didml.inference.calibration.shocks import FEWEST_CLUSTERS, Shocks
from didml.inference.calibration.simulation import FEW_RESIDUAL_PATHS
from didml.inference.estimates import Sampling
from didml.options import Spec

# Effective clusters that round to one or two.
_LONE_CLUSTERS = 2.5
# The effective number is worth quoting once it is a tenth below the actual one.
_UNEVEN = 0.9


@dataclass(frozen=True)
class Inference:
    """`text` is the summary's line on it."""

    sampling: Sampling
    text: str

    @property
    def calibrated(self) -> bool:
        return self.sampling.inference == "calibrated"


def choose_inference(data: Dataset, spec: Spec, notes: Notes, weights: str | None = None) -> Inference:
    """Calibrate if asked to, or under "auto" if a group has few clusters. Otherwise warn of such groups.

    `weights` names those that the call does not, such as the sizes of groups that were averaged.
    """
    if spec.link == "log" or spec.traits.proportional_errors:
        data = relative_outcomes(data)
    small = small_groups(data)
    cause = _cause(data, replace(spec, weights=weights or spec.weights), small)
    if not cause and has_small_strata(data, spec):
        cause = f"the strata of {spec.strata!r} have few comparison {_noun(data, spec)}s each"
    kind, reason = spec.inference, "as asked"
    if kind == "auto" and cause:
        kind, reason = ("asymptotic", "") if spec.bootstrap else ("calibrated", f"as {cause}")
    elif kind == "auto":
        reason = f"as every cohort has {FEW_CLUSTERS} or more effective {_noun(data, spec)}s"
    if kind == "calibrated":
        _note_assumption(data, spec, small, notes)
    elif cause:
        remedy = 'Use inference="calibrated"' + (", without bootstrap." if spec.bootstrap else ".")
        statement = f"Standard errors are unreliable and tend to be too small, as {cause}."
        notes.warn(Note(statement, NoteCode.FEW_CLUSTERS, remedy))
    sampling = sampling_of(data, spec, kind)
    return Inference(sampling, describe_inference(sampling, spec, reason))


def sampling_of(data: Dataset, spec: Spec, kind: str = "asymptotic") -> Sampling:
    settings = float(spec.level), int(spec.bootstrap), int(spec.seed), spec.multiplier, kind
    size = float(max(data.outcome.max(), -data.outcome.min()))
    return Sampling(
        data.unit_ids, data.cluster, *settings, outcome_size=size, cluster_ids=data.cluster_ids, progress=spec.progress
    )


def describe_inference(sampling: Sampling, spec: Spec, reason: str = "") -> str:
    method = "calibrated" if sampling.inference == "calibrated" else "asymptotic, analytic"
    by = spec.cluster or spec.unit
    clusters = f"clustered by {by} ({sampling.n_clusters:,})" if by else "robust"
    if spec.bootstrap:
        method, reason = f"multiplier bootstrap ({spec.bootstrap:,} draws)", ""
    method += f" ({reason})" if reason else ""
    return f"{method}, {clusters}; {spec.level * 100:g}% intervals and uniform bands"


def note_model(shocks: Shocks, notes: Notes) -> None:
    """Warn if the error model rests on few residuals, or on none."""
    components = shocks.error_model.components
    if (clusters := shocks.error_model.n_clusters) < FEWEST_CLUSTERS:
        text = (
            f"There are no standard errors, intervals or p-values, as {count(clusters, 'cluster')} cannot tell an "
            f"effect from a shock to one of them. That takes at least {FEWEST_CLUSTERS} clusters: add comparison "
            "clusters."
        )
        notes.warn(Note(text, NoteCode.NO_STANDARD_ERRORS))
    elif not components:
        text = (
            "There are no standard errors, as the data do not show how much the outcome varies by chance. That takes "
            "two clusters with the same treatment whose outcomes change differently."
        )
        notes.warn(Note(text, NoteCode.NO_STANDARD_ERRORS))
    elif (paths := max(len(component.residual_paths) for component in components)) < FEW_RESIDUAL_PATHS:
        text = f"The calibration rests on the residuals of only {count(paths, 'cluster')}, so it is rough."
        notes.warn(Note(text, NoteCode.ROUGH_CALIBRATION))
    if components and shocks.exposed is not None:
        notes.add(
            "The outcome shows no noise without treatment, so standard errors come from the differences between "
            "treated clusters of one cohort."
        )


def _noun(data: Dataset, spec: Spec) -> str:
    return "cluster" if data.cluster is not None else "row" if spec.unit is None else "unit"


def _cause(data: Dataset, spec: Spec, small: list[GroupSize]) -> str:
    if not small:
        return ""
    group, noun = small[0], _noun(data, spec)
    size = f"only {count(group.clusters, noun)}"
    if group.effective < _UNEVEN * group.clusters or group.clusters >= FEW_CLUSTERS:
        weighted = data.weight is not None and spec.weights is not None
        uneven = [f"weights in {spec.weights!r}"] * weighted + ["sizes"] * (data.cluster is not None)
        if spec.link == "log" or spec.traits.proportional_errors:
            uneven = [f"{'weighted ' * (spec.weights is not None)}totals of {data.outcome_name!r}"]
        effective = f"{np.floor(10 * group.effective) / 10:g}"
        size = f"{count(group.clusters, noun)}, whose uneven {' and '.join(uneven)} make them count as {effective}"
    others = f", and {len(small) - 1:,} more {'has' if len(small) == 2 else 'have'} under {FEW_CLUSTERS}"
    return f"{group.name(data)} has {size}{' in some period' * group.in_one_period}{others * (len(small) > 1)}"


def _note_assumption(data: Dataset, spec: Spec, small: list[GroupSize], notes: Notes) -> None:
    groups = sorted((group for group in small if group.effective < _LONE_CLUSTERS), key=lambda group: group.cohort)
    if lone := list(dict.fromkeys(data.clock.text(group.cohort) for group in groups)):
        noun, listed = _noun(data, spec), ", ".join(lone[:8]) + ", ..." * (len(lone) > 8)
        subject = f"Cohort {listed} has" if len(lone) == 1 else f"Each of {len(lone):,} cohorts ({listed}) has"
        text = (
            f"{subject} only one or two effective {noun}s. Inference that depends on them assumes that their errors "
            f"are distributed like those of untreated {noun}s of the same size (Conley and Taber), and concerns the "
            f"effect on those particular {noun}s."
        )
        notes.add(Note(text, NoteCode.LONE_CLUSTERS))
