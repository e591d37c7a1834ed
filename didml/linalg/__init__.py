"""Least squares that tolerates collinear columns and wild scales. Matrices have one row for each column."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from didml._lazy import lazy
from didml._types import Floats, Ints, Mask

# A column is collinear when the others leave less than this share of its sum of squares.
COLLINEAR = 1e-11
_CONSTANT = 1e-24
_BLOCK = 4096
_PASS = 25_000
_THIN = 2000
_FREES_GIL = 23


def independent_columns(gram: Floats, squares: Floats | None = None) -> tuple[Ints, Floats]:
    """The first columns that span them all, and the matrix that makes those orthonormal under `gram`.

    If `gram` is what other columns leave of them, `squares` gives their sums of squares before that.
    """
    size, squares = len(gram), np.diag(gram) if squares is None else squares
    lower = np.zeros((size, size))
    kept: list[int] = []
    for column in range(size):
        done = lower[:, : len(kept)]
        remainder = gram[:, column] - done @ done[column]
        if remainder[column] > COLLINEAR * squares[column]:
            lower[:, len(kept)] = remainder / np.sqrt(remainder[column])
            kept.append(column)
    scale = np.sqrt(np.diag(gram)[kept])
    return np.array(kept, dtype=np.int64), np.linalg.inv(np.tril(lower[kept, : len(kept)]) / scale[:, None]) / scale


def centre(columns: Floats) -> Floats:
    """Columns less their means, and exactly zero where they vary by rounding error alone."""
    mean = columns.mean(axis=1, keepdims=True)
    centred = columns - mean
    centred[np.einsum("ij,ij->i", centred, centred) <= _CONSTANT * columns.shape[1] * mean[:, 0] ** 2] = 0
    return centred


def passes(size: int) -> list[slice]:
    """Even ranges of points: short enough for temporaries to stay in the cache, and long enough to hide Python."""
    step = -(-size // max(round(size / _PASS), 1))
    return [slice(start, min(start + step, size)) for start in range(0, size, max(step, 1))]


def _is_thin(columns: Floats) -> bool:
    """BLAS's matrix products spend most of their time on packing such a matrix, so products with vectors are faster."""
    return len(columns) <= 10 and columns.shape[1] >= _THIN


def weighted_sums(columns: Floats, weight: Floats) -> Floats:
    """``columns @ weight``, which would keep other threads waiting: matmul holds the GIL if its result is small."""
    if columns.flags.c_contiguous or len(weight) < _THIN:
        return np.dot(columns, weight)
    return np.einsum("ij,j->i", columns, weight)


def cross_products(columns: Floats, weight: Floats) -> Floats:
    """The weighted sums of the products of each pair of columns."""
    total = np.zeros((len(columns), len(columns)))
    thin = _is_thin(columns)
    for block in passes(len(weight)):
        part = columns[:, block]
        weighted = part * weight[block]
        if thin:
            for at, column in enumerate(part):
                total[at, at:] += np.dot(weighted[at:], column)
        else:
            total += np.dot(weighted, part.T) if len(part) < _FREES_GIL else weighted @ part.T
    return total + total.T - np.diag(total.diagonal()) if thin else total


@dataclass(frozen=True, eq=False)
class Moments:
    """Points' total weight, weighted mean, and weighted sums of products around that."""

    mass: float
    mean: Floats
    scatter: Floats

    @classmethod
    def of(cls, columns: Floats, weight: Floats) -> "Moments":
        # Around a median of a few points, little cancels, and a constant column comes out as exactly constant.
        few = np.sort(columns[:, :: len(weight) // 16 + 1], axis=1)
        middle, mass = few[:, few.shape[1] // 2], float(weight.sum())
        total, products = np.zeros(len(columns)), np.zeros((len(columns), len(columns)))
        for block in passes(len(weight)):
            shifted = columns[:, block] - middle[:, None]
            total += np.dot(shifted, weight[block])
            products += cross_products(shifted, weight[block])
        return cls(mass, middle + total / mass, products - total[:, None] * (total / mass))

    @classmethod
    def pooled(cls, parts: Sequence["Moments"]) -> "Moments":
        if len(parts) == 1:
            return parts[0]
        return cls.total(*cls.stacked(parts))

    @staticmethod
    def stacked(parts: Sequence["Moments"]) -> tuple[Floats, Floats, Floats]:
        masses, means = np.array([part.mass for part in parts]), np.array([part.mean for part in parts])
        return masses, means, np.array([part.scatter for part in parts])

    @classmethod
    def total(cls, masses: Floats, means: Floats, scatters: Floats) -> "Moments":
        """Those of several sets of points together. Around the first mean, a constant stays exactly constant."""
        mean = means[0] + masses @ (means - means[0]) / masses.sum()
        return cls(float(masses.sum()), mean, scatters.sum(axis=0) + ((means - mean).T * masses) @ (means - mean))

    @property
    def variance(self) -> Floats:
        return np.maximum(self.scatter.diagonal(), 0) / self.mass

    @property
    def covariance(self) -> Floats:
        """Exactly zero for columns that vary by rounding error alone."""
        varies = self.scatter.diagonal() > _CONSTANT * self.mass * self.mean**2
        return self.scatter * (varies[:, None] & varies) / self.mass


def orthonormal_design(
    columns: Floats, kept: Ints | None = None, moments: Moments | None = None
) -> tuple[Floats, Ints]:
    """An intercept and uncorrelated columns of variance one with the same span, and which columns they came from."""
    size = columns.shape[1]
    moments = moments or Moments.of(columns, np.ones(size))
    kept = np.arange(len(columns)) if kept is None else kept
    independent, whitening = independent_columns(moments.covariance[kept[:, None], kept])
    kept = kept[independent]
    design = np.empty((len(kept) + 1, size))
    design[0] = 1
    whiten(columns, kept, moments.mean, whitening, design[1:])
    return design, kept


def whiten(columns: Floats, kept: Ints, mean: Floats, whitening: Floats, out: Floats) -> None:
    """Write the lower triangular `whitening` times the `kept` columns, less their `mean`, to `out`."""
    chosen = slice(None) if len(kept) == len(columns) else kept
    for block in passes(columns.shape[1]):
        centred = columns[chosen, block].astype(float)
        centred -= mean[chosen, None]
        if _is_thin(centred):
            for at, row in enumerate(whitening):
                np.matmul(row[: max(at + 1, 2)], centred[: max(at + 1, 2)], out=out[at, block])
        else:
            np.matmul(whitening, centred, out=out[:, block])


def row_blocks(size: int) -> list[slice]:
    """Ranges of points that are few enough to stay in the processor's cache."""
    return [slice(start, start + _BLOCK) for start in range(0, size, _BLOCK)]


def centred_gram(points: Floats, mean: Floats, weight: Floats) -> Floats:
    """The weighted cross-products around `mean` of points that are given as rows."""
    gram = np.zeros((len(mean), len(mean)))
    for block in row_blocks(len(points)):
        scaled = points[block] - mean
        scaled *= np.sqrt(weight[block, None])
        gram += scaled.T @ scaled
    return gram


class Symmetric:
    """A matrix of cross-products, with its inverse on the directions that the data determine."""

    def __init__(self, matrix: Floats, tolerance: float = COLLINEAR) -> None:
        self._matrix, self._tolerance = matrix, tolerance

    @lazy
    def _directions(self) -> tuple[Floats, Floats, Floats]:
        """The determined directions with their eigenvalues, and the other directions."""
        values, vectors = np.linalg.eigh(self._matrix)
        determined = values > self._tolerance * values[-1]
        return vectors[:, determined], values[determined], vectors[:, ~determined]

    @lazy
    def inverse(self) -> Floats:
        directions, values, _ = self._directions
        return (directions / values) @ directions.T

    def times(self, vectors: Floats) -> Floats:
        return vectors @ self._matrix

    def solve(self, vectors: Floats) -> Floats:
        # One tiny eigenvalue would swamp the other directions' digits in the inverse.
        directions, values, _ = self._directions
        return (vectors @ directions / values) @ directions.T

    def undetermined(self, points: Floats) -> Mask:
        """For each point, given as a row, whether its fitted value differs between the solutions."""
        return np.linalg.norm(points @ self._directions[2], axis=-1) > 1e-6 * np.linalg.norm(points, axis=-1)


class Gram(Symmetric):
    """The weighted cross-products of a design's columns."""

    def __init__(self, design: Floats, weight: Floats, tolerance: float = COLLINEAR) -> None:
        super().__init__(cross_products(design, weight), tolerance)
