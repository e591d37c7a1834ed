"""Warnings, by column, where an analysis or a prediction leaves the values that the data cover."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from didml._types import Floats
from didml.data.columns import identify, to_numbers
from didml.errors import Notes, count, examples, plain
from didml.heterogeneity.cell_scores import CellScores

# Any sample has a few values just outside another's range. It matters when more than this share are outside...
_MANY = 0.05
# ...or when a value is outside by more than this share of the range.
_FAR = 0.25
# Single precision may have rounded either side by up to this share of its size.
_SINGLE_PRECISION = 1e-6
# The share outside must also exceed this multiple of what chance gives, which is large in small comparison groups.
_CHANCE_MARGIN = 2


def check_overlap(scores: CellScores, matrix: Floats, names: Sequence[str], notes: Notes) -> CellScores:
    """Name the columns in which the treated lie outside the range of a group that they are compared with.

    The scores that are returned record the warning, so that it is not given twice.
    """
    outside, expected, mass = np.zeros(len(matrix)), 0.0, 0.0
    unmatched = np.zeros(len(matrix), dtype=bool)
    for cell in scores.cells:
        treated, *others = np.split(matrix[:, cell.rows], cell.edges[1:-1], axis=1)
        beyond = np.zeros(treated.shape, dtype=bool)
        for group in others:
            low, high = np.fmin.reduce(group, axis=1)[:, None], np.fmax.reduce(group, axis=1)[:, None]
            away = (treated < low) | (treated > high)
            unmatched |= (away & (low == high)).any(axis=1)
            beyond |= away
            # The share that would be outside if both came from one distribution.
            expected += cell.mass * 2 / (group.shape[1] + 1)
        outside += beyond @ cell.signed_weight[cell.treated]
        mass += cell.mass
    lacking = unmatched | (outside > _MANY * mass + _CHANCE_MARGIN * expected)
    if not lacking.any():
        return scores
    notes.warn(
        f"Poor overlap in {examples(dict.fromkeys(np.array(names)[lacking]), 8)}: in some cells, treated units have "
        "values that no comparison unit has. Their effects rest on the outcome model alone, and those standard "
        "errors are too small."
    )
    return replace(scores, overlap_noted=True)


def check_range(treated: pd.DataFrame, new: pd.DataFrame, notes: Notes) -> None:
    """Name the columns in which new rows lie outside the treated units' range, or have a level that those lack."""
    problems = []
    for name in treated:
        known = treated[name]
        if isinstance(known.dtype, pd.CategoricalDtype):
            codes, values = identify(new[name])
            seen = set(map(plain, known.dropna().unique().tolist()))
            if unseen := [at for at, value in enumerate(values.tolist()) if plain(value) not in seen]:
                rows = count(np.isin(codes, unseen).sum(), "row")
                problems.append(f"{name!r} ({rows} with {examples(values[unseen])}, which no treated unit has)")
            continue
        numbers, low, high = to_numbers(new[name], "in the formula"), known.min(), known.max()
        distance = np.maximum(low - numbers, numbers - high)
        outside = distance > _SINGLE_PRECISION * max(abs(low), abs(high))
        if outside.mean() > _MANY or (distance[outside] > _FAR * (high - low)).any():
            problems.append(f"{name!r} ({count(outside.sum(), 'row')} outside {low:.4g} to {high:.4g})")
    if problems:
        notes.warn(
            f"newdata leaves the treated units' range in {', '.join(problems)}. The data say nothing of effects "
            "there: they rest on the model's shape alone."
        )
