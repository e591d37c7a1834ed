"""The multiplier bootstrap, and critical values for uniform bands."""

import functools

import numpy as np
from scipy import special

from didml._types import Floats, Mask

# Random numbers are made in blocks of this size, which fit the processor's cache. The draws for a seed depend on it.
_BLOCK = 2048
# Beyond this many rows, factorising their covariance would take longer than the fit, and Sidak's bound stands in.
_MAX_SIMULATED = 3_000
# The normal draws of a band with up to this many rows take a few megabytes, and are kept.
_MAX_KEPT = 250
# A band gets this many blocks of draws over its rows, within these limits. Its critical value is then good to about 1%.
_ROW_BLOCKS, _FEWEST_BLOCKS, _MOST_BLOCKS = 500, 2, 25
# Admits singular correlation matrices, and is too small to move a critical value.
_RIDGE = 1e-8
# Mammen's two-point multipliers are the golden ratio and one less it, which gives them a third moment of one.
_GOLDEN = (1 + np.sqrt(5)) / 2
# The bits of each byte as signs, so that one random byte gives eight Rademacher multipliers.
_SIGNS = np.unpackbits(np.arange(256, dtype=np.uint8)[:, None], axis=1).astype(np.float32) * 2 - 1


def bootstrap_draws(sums: Floats, draws: int, multiplier: str, seed: int) -> Floats:
    """Sums of each cluster's influence times a random multiplier, one column for each draw.

    The multipliers depend on the seed alone, so a fit and its aggregates share them. They are made in
    blocks of clusters, in single precision, whose rounding is far below the bootstrap's own noise.
    """
    generator = np.random.default_rng([seed, 1])
    scale = np.sqrt(np.einsum("ij,ij->i", sums, sums))[:, None]
    scale[scale == 0] = 1
    total = np.zeros((len(sums), draws))
    size = max(1, _BLOCK * 1000 // max(draws, 1000))
    for start in range(0, sums.shape[1], size):
        block = (sums[:, start : start + size] / scale).astype(np.float32)
        total += block @ _multipliers(generator, block.shape[1], draws, multiplier)
    return total * scale


def _multipliers(generator: np.random.Generator, clusters: int, draws: int, kind: str) -> np.ndarray:
    if kind == "mammen":
        low = generator.random((clusters, draws), dtype=np.float32) < _GOLDEN / np.sqrt(5)
        return np.where(low, np.float32(1 - _GOLDEN), np.float32(_GOLDEN))
    octets = generator.integers(0, 256, (clusters, -(-draws // 8)), dtype=np.uint8)
    return _SIGNS.take(octets, axis=0).reshape(clusters, -1)[:, :draws]


def critical_value(statistics: Floats, level: float) -> float:
    """The quantile of the largest absolute statistic, over the draws in the columns."""
    return float(np.quantile(np.abs(statistics).max(axis=0), level))


def simulated_critical_value(root: Floats, rows: Mask, level: float, seed: int) -> float:
    """The same for normal estimates with covariance ``root @ root.T``. Beyond 3,000, Sidak's upper bound."""
    size = int(rows.sum())
    if size > _MAX_SIMULATED:
        return float(special.ndtri(0.5 + level ** (1 / size) / 2))
    covariance = (root @ root.T)[np.ix_(rows, rows)]
    errors = np.sqrt(np.diag(covariance))
    # A Cholesky factor moves smoothly with the data, where eigenvectors can flip.
    factor = np.linalg.cholesky(covariance / np.outer(errors, errors) + _RIDGE * np.eye(size))
    normals, single = (_normals if size > _MAX_KEPT else _kept_normals)(size, seed), factor.astype(np.float32)
    return critical_value(np.concatenate([np.abs(single @ block).max(axis=0) for block in normals])[None], level)


def _normals(size: int, seed: int) -> Floats:
    """Blocks of draws. The largest of many statistics varies less, so it needs fewer."""
    shape = int(np.clip(_ROW_BLOCKS // size, _FEWEST_BLOCKS, _MOST_BLOCKS)), size, _BLOCK
    return np.random.default_rng([seed, 2]).standard_normal(shape, dtype=np.float32)


# Drawing takes most of a small band's time, and a script's fits mostly share their size and seed.
_kept_normals = functools.lru_cache(maxsize=4)(_normals)
