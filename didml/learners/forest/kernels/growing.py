"""Grow honest trees. A tree is an array with a row for each node, parents before children."""

import numpy as np

from didml._types import Floats, Ints
from didml.learners.forest.kernels.compiled import kernel
from didml.learners.forest.kernels.sampling import FILLS, SPLITS, draw_roles, rows_with, shuffle, uniform
from didml.learners.forest.kernels.splitting import best_split, divide, divide_sorted, relabel

FEATURE, CUT, LEFT = 0, 1, 2
"""A node's columns. The right child follows the left one; a leaf has ``LEFT == 0``."""

_ALPHA = 0.05
"""The smallest share of each arm that a child keeps: grf's default `alpha`."""

_EXTRA_CANDIDATES = 20
"""A split tries about this many covariates more than the square root of their number: grf's default `mtry`."""


@kernel
def _subsample_order(ranking: Ints, rows: Ints) -> Ints:
    """Positions in `rows`, sorted by each covariate, read off the whole sample's ranking."""
    p, n = ranking.shape
    position = np.zeros(n, np.uint32)
    for i in range(len(rows)):
        position[rows[i]] = i + 1
    order = np.empty((p, len(rows) + 1), np.uint32)
    for feature in range(p):
        count = np.uint64(0)
        for i in range(n):
            found = position[ranking[feature, i]]
            order[feature, count] = found - 1
            count += np.uint64(found > 0)
    return order


@kernel
def _draw_features(features: Ints, state: Ints) -> int:
    """Shuffle a Poisson number of candidate covariates to the front, and return that number."""
    p = len(features)
    mean = min(p, np.ceil(np.sqrt(p)) + _EXTRA_CANDIDATES)
    draw, term, count = uniform(state), np.exp(-mean), 0
    while draw > term and count < p:
        draw -= term
        count += 1
        term *= mean / count
    count = max(count, 1)
    shuffle(features, p, count, state)
    return count


@kernel
def _grow_tree(
    all_codes: Ints,
    ranking: Ints,
    all_moments: Floats,
    weights: Floats,
    all_arms: Ints,
    target: Floats,
    min_leaf: int,
    roles: Ints,
    state: Ints,
    nodes: Ints,
    splits: Ints,
) -> int:
    """Write one tree to `nodes`, count its `splits` by depth and covariate, and return its size."""
    rows, honest = rows_with(roles, np.int64(SPLITS)), rows_with(roles, np.int64(FILLS))
    n, p, d = len(rows), len(all_codes), all_moments.shape[1]
    order = _subsample_order(ranking, rows)
    # Compact copies keep the tree's rows in the processor's cache.
    codes, moments = np.empty((p, n), np.uint16), np.empty((d, n))
    labels, arms = np.empty((n, 2)), np.empty(n, np.uint8)
    features = np.empty(p, np.uint32)
    for feature in range(p):
        features[feature] = feature
        for i in range(n):
            codes[feature, i] = all_codes[feature, rows[i]]
    for i in range(n):
        labels[i, 1], arms[i] = weights[rows[i]], all_arms[rows[i]]
        for m in range(d):
            moments[m, i] = all_moments[rows[i], m]
    work, mean = np.zeros((len(target) + 2, len(target))), np.empty(d)
    side, spare = np.empty(n, np.uint8), np.empty(n + 1, np.uint32)

    pending, size = [(0, 0, 0, n, 0, len(honest))], 1
    while pending:
        node, depth, start, stop, honest_start, honest_stop = pending.pop()
        nodes[node, FEATURE] = nodes[node, CUT] = nodes[node, LEFT] = 0
        ones = 0
        for i in range(start, stop):
            ones += arms[order[0, i]]
        zeros = stop - start - ones
        if stop - start < 2 * min_leaf or min(zeros, honest_stop - honest_start) < 2 or ones == 1:
            continue
        weight = relabel(order, start, stop, moments, target, work, mean, labels)
        tried = _draw_features(features, state)
        needs = int(np.ceil(_ALPHA * zeros)), int(np.ceil(_ALPHA * ones)), min_leaf
        feature, at = best_split(order, start, stop, features, tried, codes, arms, labels, weight, needs)
        if feature < 0:
            continue
        cut = (np.int64(codes[feature, order[feature, at - 1]]) + np.int64(codes[feature, order[feature, at]]) - 1) // 2
        divide_sorted(order, start, at, stop, feature, side, spare)
        honest_at = divide(honest, honest_start, honest_stop, all_codes, feature, cut)
        # A child with no honest rows is pruned: its sibling takes the parent's place.
        if honest_at == honest_start:
            pending.append((node, depth, at, stop, honest_start, honest_stop))
        elif honest_at == honest_stop:
            pending.append((node, depth, start, at, honest_start, honest_stop))
        else:
            nodes[node, FEATURE], nodes[node, CUT], nodes[node, LEFT] = feature, cut, size
            pending.append((size + 1, depth + 1, at, stop, honest_at, honest_stop))
            pending.append((size, depth + 1, start, at, honest_start, honest_at))
            size += 2
            if depth < len(splits):
                splits[depth, feature] += 1
    return size


@kernel
def grow_bags(
    codes: Ints,
    ranking: Ints,
    moments: Floats,
    weights: Floats,
    arms: Ints,
    target: Floats,
    min_leaf: int,
    clusters: Ints,
    n_clusters: int,
    seeds: Ints,
    nodes: Ints,
    starts: Ints,
    splits: Ints,
) -> None:
    """Grow two trees for each seed, writing them end to end in `nodes` and where each begins in `starts`."""
    state = np.empty(1, np.uint64)
    for bag in range(len(seeds)):
        state[0] = seeds[bag]
        roles = draw_roles(clusters, n_clusters, state)
        for twin in range(2):
            at = starts[2 * bag + twin]
            size = _grow_tree(
                codes, ranking, moments, weights, arms, target, min_leaf, roles[twin], state, nodes[at:], splits
            )
            starts[2 * bag + twin + 1] = at + size
