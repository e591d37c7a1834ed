"""A forest as a weighting function: grow it, then average any moments under its weights."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
from scipy.special import erfcx

from ..._types import Floats, Ints, Mask
from .equations import Equations
from .growing import grow_bags
from .predicting import sum_bags

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")

_LEVELS = 2**16 - 1
_IMPORTANCE_DEPTH = 4
# Batches depend on the data alone, so sums are the same for any thread count. Each is short, so Ctrl-C is prompt.
_ROWS_PER_BATCH = 600_000
_MOST_BAGS_PER_BATCH = 50


@dataclass(frozen=True)
class Settings:
    """How forests are grown. `tick` is called after each batch of trees."""

    trees: int = 2000
    min_leaf: int = 5
    seed: int = 0
    threads: int = 1
    tick: Callable[[], object] | None = None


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
        scores = np.arange(1.0, _IMPORTANCE_DEPTH + 1) ** -2 @ shares
        return scores / (scores.sum() or 1.0)

    def average(self, moments: Floats, x: Floats | None, settings: Settings) -> Floats:
        """The moments' mean under the forest weights (equation 3) at each row of `x`, or out of bag without `x`."""
        sums = self._sum(moments, x, np.empty((0, 0)), moments.shape[1], settings)
        return sums[:, :-1] / np.maximum(sums[:, -1:], 1)

    def variance(self, moments: Floats, gradients: Floats, settings: Settings) -> Floats:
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

    def _sum(self, moments: Floats, x: Floats | None, gradients: Floats, width: int, settings: Settings) -> Floats:
        queries = self.codes if x is None else _encode(x, self.levels)
        sample = (self.codes, np.ascontiguousarray(moments), self.clusters, int(self.clusters.max()) + 1)

        def visit(batch: _Batch) -> Floats:
            sums = np.zeros((queries.shape[1], width + 1))
            sum_bags(*sample, batch.seeds, batch.nodes, batch.starts, queries, x is None, gradients, sums)
            return sums

        parts = _in_order(visit, self.batches, settings)
        total = next(parts)
        for part in parts:
            total += part
        return total


def grow(x: Floats, equations: Equations, treated: Mask | None, clusters: Ints | None, settings: Settings) -> Trees:
    """Grow trees that split on the last coefficient of `equations`, with both arms of `treated` in each child.

    A child needs `min_leaf` rows in all, not in each arm: that would leave wide, biased leaves wherever one arm is rare.
    """
    n, p = x.shape
    levels = [_levels(column) for column in x.T]
    codes = _encode(x, levels)
    ranking = np.argsort(codes, axis=1, kind="stable").astype(np.uint32)
    groups = (np.arange(n) if clusters is None else np.unique(clusters, return_inverse=True)[1]).astype(np.uint32)
    arms = np.zeros(n, np.uint8) if treated is None else treated.astype(np.uint8)
    target = np.eye(equations.size)[-1]
    sample = (
        codes,
        ranking,
        equations.moments,
        equations.weights,
        arms,
        target,
        int(settings.min_leaf),
        groups,
        int(groups.max()) + 1,
    )

    def grow_batch(seeds: Ints) -> _Batch:
        nodes = np.empty((2 * len(seeds) * (2 * n // settings.min_leaf + 1), 3), np.int32)
        starts, splits = np.zeros(2 * len(seeds) + 1, np.int64), np.zeros((_IMPORTANCE_DEPTH, p), np.int64)
        grow_bags(*sample, seeds, nodes, starts, splits)
        return _Batch(seeds, nodes[: starts[-1]].copy(), starts, splits)

    seeds = np.random.SeedSequence(settings.seed).generate_state((settings.trees + 1) // 2, np.uint64)
    step = min(max(_ROWS_PER_BATCH // n, 1), _MOST_BAGS_PER_BATCH)
    batches = _in_order(grow_batch, [seeds[i : i + step] for i in range(0, len(seeds), step)], settings)
    return Trees(levels, codes, groups, list(batches))


def _levels(column: Floats) -> Floats:
    """A column's distinct values, thinned evenly if their ranks would not fit in 16 bits."""
    values = np.unique(column)
    return values if len(values) <= _LEVELS else values[np.linspace(0, len(values) - 1, _LEVELS).astype(int)]


def _encode(x: Floats, levels: Iterable[Floats]) -> Ints:
    return np.array([np.searchsorted(values, column) for values, column in zip(levels, x.T, strict=True)], np.uint16)


def _in_order(work: Callable[[_Item], _Result], items: Sequence[_Item], settings: Settings) -> Iterator[_Result]:
    """Results in the order of the items, with so few under way that memory is bounded and an interrupt is quick."""
    tick = settings.tick or (lambda: None)
    if settings.threads == 1 or len(items) == 1:
        for item in items:
            yield work(item)
            tick()
        return
    pool = ThreadPoolExecutor(settings.threads)
    ahead = 2 * settings.threads
    try:
        running: deque[Future[_Result]] = deque(pool.submit(work, item) for item in items[:ahead])
        for position in range(ahead, len(items) + ahead):
            if not running:
                return
            result = running.popleft().result()
            running.extend(pool.submit(work, item) for item in items[position : position + 1])
            yield result
            tick()
    finally:
        pool.shutdown(cancel_futures=True)
