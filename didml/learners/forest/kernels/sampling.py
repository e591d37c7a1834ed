"""Seeded subsamples. Trees come in pairs, the little bags, that share one half of the clusters."""

import numpy as np

from didml._types import Ints
from didml.learners.forest.kernels.compiled import kernel

OUT, SPLITS, FILLS = 0, 1, 2
"""A row's role in a tree: out of bag, choosing the splits, or filling the leaves."""

# Half of a tree's rows choose its splits, as in grf. Beyond this many rows that share falls with the given power of
# the sample size, which offsets the trees' growing depth and keeps the time near linear.
_EVEN_SPLIT_UP_TO = 10_000
_SPLIT_SHARE_POWER = 0.25


@kernel
def uniform(state: Ints) -> float:
    """The next draw on [0, 1) of the SplitMix64 generator whose state is ``state[0]``."""
    state[0] += np.uint64(0x9E3779B97F4A7C15)
    z = state[0]
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return np.int64((z ^ (z >> np.uint64(31))) >> np.uint64(11)) * 2.0**-53


@kernel
def shuffle(items: Ints, size: int, chosen: int, state: Ints) -> None:
    """Move a random `chosen` of the first `size` items to the front."""
    for i in range(chosen):
        j = i + int(uniform(state) * (size - i))
        items[i], items[j] = items[j], items[i]


@kernel
def draw_roles(clusters: Ints, n_clusters: int, state: Ints) -> Ints:
    """Each row's role in the two trees of a bag. A cluster's rows stay together."""
    order = np.empty(n_clusters, np.uint32)
    for i in range(n_clusters):
        order[i] = i
    half = (n_clusters + 1) // 2
    splitting = int(half / 2 * min(1.0, _EVEN_SPLIT_UP_TO / len(clusters)) ** _SPLIT_SHARE_POWER)
    shuffle(order, n_clusters, half, state)
    of_cluster = np.zeros(n_clusters, np.uint8)
    roles = np.empty((2, len(clusters)), np.uint8)
    for tree in range(2):
        shuffle(order, half, splitting, state)
        for i in range(half):
            of_cluster[order[i]] = SPLITS if i < splitting else FILLS
        for row in range(len(clusters)):
            roles[tree, row] = of_cluster[clusters[row]]
    return roles


@kernel
def rows_with(roles: Ints, role: int) -> Ints:
    """The rows that have a role, in order."""
    rows = np.empty(len(roles) + 1, np.uint32)
    count = 0
    for row in range(len(roles)):
        rows[count] = row
        count += roles[row] == role
    return rows[:count]
