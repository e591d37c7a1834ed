"""Read the user's linear combinations of a result's rows, and keep track of the cells' weights in them."""

import math
import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from didml._types import Floats, Mask
from didml.errors import DataError, Notes, event_examples, event_text, plain, suggestion
from didml.events import event_window

Contrast = Mapping[Any, float]
Bins = Sequence[tuple[float | None, float | None]]

_CONTRAST_EXAMPLE = 'a dict from term to weight, such as {"event 1": 1, "event 0": -1}'
# A contrast of more terms than this is not spelt out as its own name.
_MOST_SPELT_OUT = 4


@dataclass(frozen=True, eq=False)
class CellWeights:
    """`matrix` has a row for each of a result's estimates, and a column for each cell that `cells` names."""

    cells: pd.Index
    matrix: sparse.csr_array

    def combine(self, weights: Floats) -> "CellWeights":
        """The cells' weights in linear combinations of the estimates."""
        return CellWeights(self.cells, sparse.csr_array(weights) @ self.matrix)


def read_contrasts(given: Any, terms: pd.Index, known: Mask, kind: str) -> tuple[list[str], Floats]:
    """The contrasts' names, and their weights with a column for each term. `known` marks terms with an estimate."""
    contrasts = _as_dict(given, "contrast() takes")
    nested = [isinstance(value, Mapping | pd.Series) for value in contrasts.values()]
    if any(nested) and not all(nested):
        raise DataError(f"Pass one contrast, as {_CONTRAST_EXAMPLE}, or a dict of such dicts by name, but not a mix.")
    if not any(nested):
        weights = _weights_of(contrasts, terms, known, kind)
        return [_spelt_out(weights, terms)], weights[None]
    names = [plain(name) for name in contrasts]
    if len(set(names)) < len(names):
        raise DataError("Two contrasts have the same name. Give each its own.")
    listed = [_as_dict(contrast, f"The contrast {name!r} must be") for name, contrast in contrasts.items()]
    return names, np.array([_weights_of(contrast, terms, known, kind) for contrast in listed])


def _as_dict(given: Any, subject: str) -> dict[Any, Any]:
    if not isinstance(given, Mapping | pd.Series) or not len(given):
        raise DataError(f"{subject} {_CONTRAST_EXAMPLE}. The terms are in tidy().")
    if isinstance(given, pd.Series) and not given.index.is_unique:
        raise DataError("A term comes twice in the contrast. Give each term one weight.")
    return dict(given.items())


def _weights_of(contrast: Contrast, terms: pd.Index, known: Mask, kind: str) -> Floats:
    """Rows by event time, cohort or period may also be named by that key alone."""
    weights, positions = np.zeros(len(terms)), {term: position for position, term in enumerate(terms)}
    for key, weight in contrast.items():
        term = plain(key)
        by_key = f"{'time' if kind == 'calendar' else kind} {term}"
        if term not in positions and by_key in positions:
            term = by_key
        if term not in positions:
            raise DataError(f"The term {term!r} is not in this result. {suggestion(term, terms)}")
        if not isinstance(weight, numbers.Real) or not math.isfinite(weight):
            raise DataError(f"The weight of {term!r} must be a finite number, not {weight!r}.")
        if weight and not known[positions[term]]:
            raise DataError(f"The term {term!r} has no estimate. Leave it out of the contrast.")
        weights[positions[term]] += float(weight)
    if not weights.any():
        raise DataError("Every weight of a contrast is zero. Give at least one term a weight.")
    return weights


def _spelt_out(weights: Floats, terms: pd.Index) -> str:
    """Such as "event 2 - event 0", with the positive terms first."""
    used = sorted(np.flatnonzero(weights).tolist(), key=lambda position: bool(weights[position] < 0))
    if len(used) > _MOST_SPELT_OUT:
        return "contrast"
    text = ""
    for position in used:
        weight = weights[position]
        factor = "" if abs(weight) == 1 else f"{abs(weight):.4g} * "
        text += f" {'-' if weight < 0 else '+'} {factor}{terms[position]}"
    return text.removeprefix(" + ").strip()


def read_bins(bins: Any, events: Floats, estimated: Mask, reference: Mask, notes: Notes) -> tuple[pd.DataFrame, Mask]:
    """The keys of each range of event times, and which of the event study's rows it averages."""
    ranges = bins.tolist() if isinstance(bins, np.ndarray) else bins
    is_list = isinstance(ranges, list | tuple) and len(ranges)
    if not is_list or not all(isinstance(ends, list | tuple) and len(ends) == 2 for ends in ranges):
        raise DataError(
            f"bins={bins!r} must be a list of (first, last) event times, such as [(0, 1), (2, None)]. Both ends are "
            "included, and None leaves one open."
        )
    members = np.array([_in_bin(tuple(ends), events, estimated, reference) for ends in ranges])
    firsts, lasts = [events[row].min() for row in members], [events[row].max() for row in members]
    terms = [
        f"event {event_text(first)}" + f" to {event_text(last)}" * bool(last > first)
        for first, last in zip(firsts, lasts, strict=True)
    ]
    if repeated := [term for term in terms if terms.count(term) > 1]:
        raise DataError(f"Two of the bins hold the same event times ({repeated[0]}). Leave one out.")
    if (zeros := members.any(axis=0) & reference).any():
        notes.add(
            f"The reference period (event time {event_examples(events[zeros], 8)}) is zero by construction, and "
            "counts as such in its bin's mean."
        )
    if mixed := [term for term, first, last in zip(terms, firsts, lasts, strict=True) if first < 0 <= last]:
        notes.add(f"The bin {mixed[0]!r} averages event times before adoption with those after it.")
    return pd.DataFrame({"term": terms, "min_event": firsts, "max_event": lasts}), members


def _in_bin(ends: tuple[Any, Any], events: Floats, estimated: Mask, reference: Mask) -> Mask:
    if not all(end is None or (isinstance(end, numbers.Real) and not math.isnan(end)) for end in ends):
        raise DataError(f"The ends of the bin {ends!r} must be event times, or None for an open end.")
    if None not in ends and ends[0] > ends[1]:
        raise DataError(f"The bin {ends!r} ends before it starts. Write it as {ends[::-1]!r}.")
    members = event_window(events, *ends) & estimated
    if not (members & ~reference).any():
        raise DataError(
            f"The bin {ends!r} holds no estimate. Change or drop it: the estimated event times are "
            f"{event_examples(events[estimated & ~reference], 30)}."
        )
    return members


def check_bins_apply(kind: str, bins: Bins | None) -> None:
    """Refuse bins for any aggregation but the event study."""
    if bins is not None and kind != "event":
        raise DataError(f'bins= are ranges of event times, so they need aggregate("event"), not {kind!r}.')
