"""Linear terms, splines, pairwise products and steps in covariates."""

from dataclasses import dataclass, replace

import numpy as np

from didml._types import Floats, Ints
from didml.learners.linear import centre, row_blocks

# Nonlinear terms level off this many standard deviations out, so that an outlier cannot steer them.
_CLIP = 4.0
_ROWS_PER_TERM = 10
_MAX_TERMS = 200
_MIN_ROWS = 40
_WINDOWS = 16


@dataclass(frozen=True, eq=False)
class Curve:
    """One covariate's square, then its linear spline, each free of the terms before it."""

    column: int
    knots: Floats
    transform: Floats

    @classmethod
    def fit(cls, column: int, values: Floats, n_knots: int) -> "Curve | None":
        ordered = np.sort(values)
        n_distinct = np.count_nonzero(np.diff(ordered)) + 1
        if n_distinct < 3:
            return None
        knots = np.unique(ordered[len(ordered) * np.arange(1, n_knots + 1) // (n_knots + 1)])
        knots = knots[(knots > ordered[0]) & (knots < ordered[-1])][: n_distinct - 3]
        raw = _raw_terms(values, knots)
        gram = raw @ raw.T / len(values)
        transform = np.eye(len(raw))[2:]
        transform[0, :2] = -np.linalg.lstsq(gram[:2, :2], gram[:2, 2], rcond=None)[0]
        transform[1:, :3] = -np.linalg.lstsq(gram[:3, :3], gram[:3, 3:], rcond=None)[0].T
        variances = np.maximum(np.einsum("ij,jk,ik->i", transform, gram, transform), 1e-8)
        return cls(column, knots, transform / np.sqrt(variances)[:, None])


def _raw_terms(values: Floats, knots: Floats) -> Floats:
    return np.vstack([np.ones_like(values), values, values * values, np.abs(values - knots[:, None])])


@dataclass(frozen=True, eq=False)
class Basis:
    """Columns in order: the standardised covariates, each curve's terms, the products of `pairs`, then `steps`.

    A step is a covariate's index and the value above which its indicator is on.
    """

    mean: Floats
    scale: Floats
    curves: tuple[Curve, ...]
    pairs: Ints
    steps: tuple[tuple[int, float], ...] = ()

    @classmethod
    def linear(cls, covariates: Floats) -> "Basis":
        scale = centre(covariates).std(axis=1)
        return cls(covariates.mean(axis=1), np.where(scale > 0, scale, 1), (), np.empty((0, 2), dtype=np.int64))

    @classmethod
    def full(cls, covariates: Floats) -> "Basis":
        """Every curve and product, with more knots for more rows."""
        basis = cls.linear(covariates)
        clipped = np.clip(basis.standardise(covariates), -_CLIP, _CLIP)
        n_knots = 3 if covariates.shape[1] < 500 else 5 if covariates.shape[1] < 4000 else 7
        curves = tuple(curve for at, values in enumerate(clipped) if (curve := Curve.fit(at, values, n_knots)))
        pairs = np.column_stack(np.triu_indices(len(covariates), 1))
        # The product of two indicators that are never on together is linear in them.
        raised = (covariates > covariates.min(axis=1, keepdims=True)).astype(np.float32)
        return cls(basis.mean, basis.scale, curves, pairs[(raised @ raised.T)[tuple(pairs.T)] > 0])

    @property
    def size(self) -> int:
        return len(self.mean) + sum(len(curve.transform) for curve in self.curves) + len(self.pairs) + len(self.steps)

    @property
    def groups(self) -> Ints:
        """A number for each column, shared by the columns of one spline."""
        sizes = [1] * len(self.mean) + [size for curve in self.curves for size in (1, len(curve.knots)) if size]
        sizes += [1] * (len(self.pairs) + len(self.steps))
        return np.repeat(np.arange(len(sizes)), sizes)

    def standardise(self, covariates: Floats) -> Floats:
        return (covariates - self.mean[:, None]) / self.scale[:, None]

    def expand(self, covariates: Floats) -> Floats:
        """The basis at these points, one row for each point."""
        design = np.empty((covariates.shape[1], self.size))
        for block in row_blocks(len(design)):
            design[block] = self._terms(covariates[:, block]).T
        return design

    def _terms(self, covariates: Floats) -> Floats:
        linear = self.standardise(covariates)
        clipped = np.clip(linear, -_CLIP, _CLIP)
        curves = [curve.transform @ _raw_terms(clipped[curve.column], curve.knots) for curve in self.curves]
        products = clipped[self.pairs[:, 0]] * clipped[self.pairs[:, 1]]
        steps = [2.0 * (covariates[column] > cut) for column, cut in self.steps]
        return np.vstack([linear, *curves, products, *steps])

    def suits(self, n_rows: int) -> bool:
        """Whether this many rows can support every term."""
        return self.size == len(self.mean) or self.size <= _budget(n_rows)

    def with_steps(self, covariates: Floats, order: Ints, signal: Floats) -> "Basis":
        """Add a step wherever a weighted residual jumps by more than chance explains, which splines cannot follow.

        Row ``j`` of `order` sorts covariate ``j``.
        """
        width = len(signal) // _WINDOWS
        if width < _ROWS_PER_TERM:
            return self
        sums, squares = (np.pad(values[order].cumsum(axis=1), ((0, 0), (1, 0))) for values in (signal, signal**2))
        jump = sums[:, 2 * width :] - 2 * sums[:, width:-width] + sums[:, : -2 * width]
        strength = jump**2 / np.maximum(squares[:, 2 * width :] - squares[:, : -2 * width], 1e-300)
        ordered = np.take_along_axis(covariates, order, axis=1)
        below, above = ordered[:, width - 1 : -width], ordered[:, width : len(signal) - width + 1]
        strength[below == above] = 0
        threshold = 2 * np.log(len(order) * _WINDOWS * 50)
        found = [(column, at) for column, at in enumerate(strength.argmax(axis=1)) if strength[column, at] > threshold]
        steps = tuple((column, float(below[column, at] + above[column, at]) / 2) for column, at in found)
        return replace(self, steps=self.steps + steps) if steps else self

    def without_nonlinear(self) -> "Basis":
        return Basis(self.mean, self.scale, (), self.pairs[:0])

    def screened(self, covariates: Floats, signal: Floats, n_rows: int) -> "Basis":
        """The linear terms, and those others whose products with `signal` sum to more than chance explains.

        `signal` is a weighted residual, or signed weights whose imbalance is to be found.
        """
        room = max(_budget(n_rows) - len(self.mean), _budget(n_rows) // 2)
        if n_rows < _MIN_ROWS:
            return self.without_nonlinear()
        clipped = np.clip(self.standardise(covariates), -_CLIP, _CLIP)
        squares, variance = clipped * clipped, signal * signal
        products = ((clipped * signal) @ clipped.T) ** 2 / np.maximum((squares * variance) @ squares.T, 1e-300)
        curved = [_curve_strength(curve, clipped[curve.column], signal) for curve in self.curves]
        strength = np.concatenate([curved, products[tuple(self.pairs.T)]])
        thresholds = 2 * np.log([2 * len(self.curves) + 1] * len(self.curves) + [len(self.pairs)] * len(self.pairs))
        sizes = np.array([len(curve.transform) for curve in self.curves] + [1] * len(self.pairs))
        order = np.flatnonzero(strength > thresholds)
        order = order[np.argsort(-strength[order], kind="stable")]
        chosen = np.sort(order[np.cumsum(sizes[order]) <= room])
        curves = tuple(self.curves[at] for at in chosen[chosen < len(self.curves)])
        return Basis(self.mean, self.scale, curves, self.pairs[chosen[chosen >= len(self.curves)] - len(self.curves)])


def _budget(n_rows: int) -> int:
    return min(n_rows // _ROWS_PER_TERM, _MAX_TERMS)


def _curve_strength(curve: Curve, values: Floats, signal: Floats) -> float:
    """The largest squared t statistic among the curve's terms."""
    terms = curve.transform @ _raw_terms(values, curve.knots) * signal
    return float((terms.sum(axis=1) ** 2 / np.maximum(np.einsum("ij,ij->i", terms, terms), 1e-300)).max())
