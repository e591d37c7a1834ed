"""One node's work: relabel its rows, find its best split, and divide its rows.

A node is the range `start` to `stop` of every row of `order`, which lists its rows sorted by each covariate.
Indices are unsigned, which spares numba a check for negative ones at every step.
"""

import numpy as np

from didml._types import Floats, Ints
from didml.learners.forest.kernels.compiled import kernel
from didml.learners.forest.kernels.solving import factorise, gradient

_ONE = np.uint64(1)
# A later split must win by more than rounding error, or the outcome's units would decide between equal splits.
_MARGIN = 1 + 1e-9
# Outcomes are scaled to a mean square of one, so a smaller gain from a split is rounding error.
_NO_GAIN = 1e-20


@kernel
def relabel(
    order: Ints, start: int, stop: int, moments: Floats, target: Floats, work: Floats, mean: Floats, labels: Floats
) -> float:
    """Set ``labels[:, 0]`` to each row's influence on the node's estimate, and return the node's total weight."""
    first, last = np.uint64(start), np.uint64(stop)
    for m in range(len(mean)):
        total = 0.0
        for i in range(first, last):
            total += moments[m, order[0, i]]
        mean[m] = total / (stop - start)
    factorise(mean, target, work)
    gradient(work, mean)
    weight = 0.0
    for i in range(first, last):
        row = order[0, i]
        label = 0.0
        for m in range(len(mean)):
            label += mean[m] * moments[m, row]
        labels[row, 0] = label
        weight += labels[row, 1]
    return weight


@kernel
def best_split(
    order: Ints,
    start: int,
    stop: int,
    features: Ints,
    tried: int,
    codes: Ints,
    arms: Ints,
    labels: Floats,
    weight: float,
    needs: tuple[int, int, int],
) -> tuple[int, np.int64]:
    """The covariate and position that best separate the labels (equation 9), or covariate -1 if none does.

    `needs` are the comparison rows, the treated rows and the rows in all that each child must keep.
    """
    comparison, treated, rows = needs
    best, best_feature, best_position = _NO_GAIN, -1, np.int64(0)
    for f in range(tried):
        feature = np.uint64(features[f])
        last, ones, zeros = np.uint64(stop), 0, 0
        while (ones < treated) | (zeros < comparison) | (ones + zeros < rows):
            last -= _ONE
            arm = arms[order[feature, last]]
            ones, zeros = ones + arm, zeros + 1 - arm
        first, ones, zeros, label, left = np.uint64(start), 0, 0, 0.0, 0.0
        while (ones < treated) | (zeros < comparison) | (ones + zeros < rows):
            row = order[feature, first]
            arm = arms[row]
            ones, zeros = ones + arm, zeros + 1 - arm
            label, left = label + labels[row, 0], left + labels[row, 1]
            first += _ONE
        for i in range(first, last + _ONE):
            row = order[feature, i]
            # The labels sum to zero, so the left child's sum determines the criterion.
            spread = left * (weight - left)
            if (
                label * label > best * spread
                and spread > 0
                and codes[feature, row] != codes[feature, order[feature, i - _ONE]]
            ):
                best, best_feature, best_position = _MARGIN * label * label / spread, features[f], np.int64(i)
            label, left = label + labels[row, 0], left + labels[row, 1]
    return best_feature, best_position


@kernel
def divide_sorted(order: Ints, start: int, position: int, stop: int, feature: int, side: Ints, spare: Ints) -> None:
    """Divide a node's rows as `feature` does at `position`, keeping every covariate's order."""
    first, middle, last = np.uint64(start), np.uint64(position), np.uint64(stop)
    for i in range(first, last):
        side[order[feature, i]] = i < middle
    for other in range(len(order)):
        if other == feature:
            continue
        left, right = first, np.uint64(0)
        for i in range(first, last):
            row = order[other, i]
            goes_left = np.uint64(side[row])
            order[other, left], spare[right] = row, row
            left, right = left + goes_left, right + _ONE - goes_left
        for i in range(right):
            order[other, middle + i] = spare[i]


@kernel
def divide(rows: Ints, start: int, stop: int, codes: Ints, feature: int, cut: int) -> np.int64:
    """Move the rows at or below a cut to the front of their range, and return where the others begin."""
    left = np.uint64(start)
    for i in range(np.uint64(start), np.uint64(stop)):
        row = rows[i]
        rows[i] = rows[left]
        rows[left] = row
        left += np.uint64(codes[np.uint64(feature), row] <= cut)
    return np.int64(left)
