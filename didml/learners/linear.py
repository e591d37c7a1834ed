"""Least squares that tolerates collinear columns and wild scales. Matrices have one row for each column."""

import numpy as np

from didml._types import Floats, Ints, Mask

# A column is collinear when the others leave less than this share of its sum of squares.
_COLLINEAR = 1e-11
_CONSTANT = 1e-24
_BLOCK = 4096


def independent_columns(gram: Floats) -> tuple[Ints, Floats]:
    """The first columns that span them all, and the matrix that makes those orthonormal under `gram`."""
    size = len(gram)
    lower = np.zeros((size, size))
    kept: list[int] = []
    for column in range(size):
        done = lower[:, : len(kept)]
        remainder = gram[:, column] - done @ done[column]
        if remainder[column] > _COLLINEAR * gram[column, column]:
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


def orthonormal_design(columns: Floats, kept: Ints | None = None) -> tuple[Floats, Ints]:
    """An intercept and uncorrelated columns of variance one with the same span, and which columns they came from."""
    size = columns.shape[1]
    centred = centre(columns if kept is None else columns[kept])
    independent, whitening = independent_columns(centred @ centred.T / size)
    design = np.empty((len(independent) + 1, size))
    design[0] = 1
    np.matmul(whitening, centred if len(independent) == len(centred) else centred[independent], out=design[1:])
    return design, independent if kept is None else kept[independent]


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


class Gram:
    """The inverse of a weighted cross-product matrix, on the directions that the data determine."""

    def __init__(self, design: Floats, weight: Floats, tolerance: float = _COLLINEAR) -> None:
        values, vectors = np.linalg.eigh((design * weight) @ design.T)
        determined = values > tolerance * values[-1]
        self.inverse = (vectors[:, determined] / values[determined]) @ vectors[:, determined].T
        self._null = vectors[:, ~determined]

    def undetermined(self, points: Floats) -> Mask:
        """For each point, given as a row, whether its fitted value differs between the solutions."""
        return np.linalg.norm(points @ self._null, axis=-1) > 1e-6 * np.linalg.norm(points, axis=-1)
