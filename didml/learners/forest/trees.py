"""A forest as a weighting function: grow it, then average any moments under its weights."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
from scipy.special import erfcx

from didml._types import Floats, Ints, Mask
from didml.learners.forest.equations import Equations
from didml.learners.forest.kernels.growing import grow_bags
from didml.learners.forest.kernels.predicting import sum_bags

_Result = TypeVar("_Result")

# Covariates are stored as 16-bit ranks, so a split can tell this many values apart.
_LEVELS = 2**16 - 1
# Importance counts splits down to this depth, and weights depth k by k to minus this power: grf's defaults.
_IMPORTANCE_DEPTH = 4
_IMPORTANCE_DECAY = 2
# Batches depend on the data alone, so sums are the same for any thread count. Each is short, so Ctrl-C is prompt.
_VALUES_PER_BATCH = 10_000_000
_MOST_BAGS_PER_BATCH = 50


@dataclass(frozen=True)
class ForestSettings:
    """How forests are grown. `tick` is called with the number of trees just processed, to show progress."""

    trees: int = 2000
    min_leaf: int = 5
    seed: int = 0
    threads: int = 1
    tick: Callable[[int], object] | None = None

    def seeds(self) -> Ints:
        """One for each pair of trees."""
        return np.random.SeedSequence(self.seed).generate_state((self.trees + 1) // 2, np.uint64).view(np.int64)


@dataclass(frozen=True)
class _Batch:
    seeds: Ints
    nodes: Ints
    starts: Ints
    splits: Ints


@dataclass(frozen=True)
class Trees:
    """Grown trees, with the covariates (as ranks among `levels`) and clusters of the rows that grew them."""

    levels: list[Floats]
    codes: Ints
    clusters: Ints
    batches: list[_Batch]

    def importance(self) -> Floats:
        """Each covariate's share of the splits in the first four levels, level k weighing 1 / k^2."""
        splits = np.sum([batch.splits for batch in self.batches], axis=0)
        shares = splits / np.maximum(splits.sum(axis=1, keepdims=True), 1)
        scores = np.arange(1.0, _IMPORTANCE_DEPTH + 1) ** -_IMPORTANCE_DECAY @ shares
        return scores / (scores.sum() or 1.0)

    def average(self, moments: Floats, x: Floats | None, settings: ForestSettings) -> Floats:
        """The moments' mean under the forest weights (equation 3) at each row of `x`, or out of bag without `x`."""
        sums = self._sum(moments, x, np.empty((0, 0)), moments.shape[1], settings)
        return sums[:, :-1] / np.maximum(sums[:, -1:], 1)

    def variance(self, moments: Floats, gradients: Floats, settings: ForestSettings) -> Floats:
        """The bootstrap of little bags (section 4) for out-of-bag estimates with these gradients."""
        sums = self._sum(moments, None, gradients, 3, settings)
        bags = np.where(sums[:, -1] > 1, sums[:, -1], np.nan)
        mean, square, within = sums[:, :3].T / bags
        between = np.maximum(square - mean**2, 0) * bags / (bags - 1)
        # The difference can be negative, so take its posterior mean under a flat prior on the positive numbers.
        noise = np.maximum(np.maximum(between, within) * np.sqrt(2 / bags), np.finfo(float).tiny)
        ratio = (between - within) / noise
        sampling = noise * (ratio + np.sqrt(2 / np.pi) / erfcx(-ratio / np.sqrt(2)))
        return sampling + between / bags

    def _sum(
        self, moments: Floats, x: Floats | None, gradients: Floats, width: int, settings: ForestSettings
    ) -> Floats:
        queries = self.codes if x is None else _encode(x, self.levels)
        sample = (self.codes, np.ascontiguousarray(moments), self.clusters, int(self.clusters.max()) + 1)

        def visit(at: int) -> Floats:
            batch, sums = self.batches[at], np.zeros((queries.shape[1], width + 1))
            sum_bags(*sample, batch.seeds, batch.nodes, batch.starts, queries, x is None, gradients, sums)
            return sums

        parts = _in_order(visit, [batch.seeds for batch in self.batches], settings)
        total = next(parts)
        for part in parts:
            total += part
        return total


def grow(
    x: Floats,
    equations: Equations,
    treated: Mask | None,
    clusters: Ints | None,
    settings: ForestSettings,
    seeds: Ints | None = None,
) -> Trees:
    """Grow trees that split on the last coefficient of `equations`, with both arms of `treated` in each child.

    A child needs `min_leaf` rows in all. That many in each arm would make wide, biased leaves where one arm is rare.
    `seeds` replace those of the settings.
    """
    n, p = x.shape
    levels = [_levels(column) for column in x.T]
    codes = _encode(x, levels)
    ranking = np.argsort(codes, axis=1, kind="stable").astype(np.uint32)
    groups = (np.arange(n) if clusters is None else _renumber(clusters)).astype(np.uint32)
    arms = (np.zeros(n) if treated is None else np.where(treated, 1, 0)).astype(np.uint8)
    target = np.eye(equations.size)[-1]
    sample = (
        codes,
        ranking,
        np.ascontiguousarray(equations.moments, float),
        np.ascontiguousarray(equations.weights, float),
        arms,
        target,
        min(int(settings.min_leaf), n),
        groups,
        int(groups.max()) + 1,
    )

    seeds = (settings.seeds() if seeds is None else seeds).astype(np.uint64)
    step = min(max(_VALUES_PER_BATCH // (n * (p + equations.moments.shape[1])), 1), _MOST_BAGS_PER_BATCH)
    parts = [seeds[at : at + step] for at in range(0, len(seeds), step)]

    def grow_batch(at: int) -> _Batch:
        count = 2 * len(parts[at])
        nodes = np.empty((count * (2 * n // settings.min_leaf + 1), 3), np.int32)
        starts, splits = np.zeros(count + 1, np.int64), np.zeros((_IMPORTANCE_DEPTH, p), np.int64)
        grow_bags(*sample, parts[at], nodes, starts, splits)
        return _Batch(parts[at], nodes[: starts[-1]].copy(), starts, splits)

    return Trees(levels, codes, groups, list(_in_order(grow_batch, parts, settings)))


def _renumber(labels: Ints) -> Ints:
    """Numbers from 0 in order of first appearance, so that the labels themselves decide nothing."""
    _, first, inverse = np.unique(labels, return_index=True, return_inverse=True)
    return np.argsort(np.argsort(first))[inverse]


def _levels(column: Floats) -> Floats:
    """A column's distinct values, thinned evenly if their ranks would not fit in 16 bits."""
    values = np.unique(column)
    return values if len(values) <= _LEVELS else values[np.linspace(0, len(values) - 1, _LEVELS).astype(int)]


def _encode(x: Floats, levels: Iterable[Floats]) -> Ints:
    return np.array([np.searchsorted(values, column) for values, column in zip(levels, x.T, strict=True)], np.uint16)


def _in_order(work: Callable[[int], _Result], seeds: Sequence[Ints], settings: ForestSettings) -> Iterator[_Result]:
    """Each batch's result in turn, with so few under way that memory is bounded and an interrupt is quick."""
    pool, ahead = ThreadPoolExecutor(settings.threads), 2 * settings.threads
    threaded = settings.threads > 1 and len(seeds) > 1
    running: deque[Future[_Result]] = deque()
    try:
        for at, batch in enumerate(seeds):
            if threaded:
                running += [pool.submit(work, later) for later in range(at + len(running), min(at + ahead, len(seeds)))]
            yield running.popleft().result() if threaded else work(at)
            if settings.tick:
                settings.tick(2 * len(batch))
    finally:
        pool.shutdown(cancel_futures=True)
