"""A working model of noise: whole paths over time, drawn from those that were observed without treatment."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from didml._types import Floats, Ints, Mask

# Paths are picked from a pool of this many and their negatives: twice the draws, and far cheaper than fresh ones.
_POOL = 4096
# Two thousand draws put an interval's length within about 2%. Designs with more shocks than this get half, for memory.
_DRAWS, _MANY_SHOCKS = 2000, 5000
# Donors are the paths with this share of the longest one's periods, and shorter ones until there are enough.
_NEARLY_WHOLE, _ENOUGH_DONORS = 0.9, 20
# The normal share of a drawn path is that of this many further donors.
_SMOOTHING = 5
# The variance model starts from the mean, and each step goes halfway, which keeps every variance positive. Where a few
# tiny sources make that mean, it takes many steps to forget it: so go on until no variance moves by `_SETTLED`.
_LEAST_STEPS, _MOST_STEPS, _SETTLED = 12, 60, 0.01
# Differences between the sources' variances are estimated only from this many, two for each term of the model.
_LEAST_SOURCES = 6
# A size whose range is under this share of its mean cannot be told from the constant.
_LEAST_RANGE = 0.1
# A combination of sizes with less than this mean square, where each has one, repeats the others.
_REPEATED_SIZE = 0.01
# The variance of a path's steps takes two steps.
_PERIODS_FOR_ROUGHNESS = 3
# With white noise and a random walk, mixtures of a short and a long memory match any autoregression closely.
_AUTOCORRELATIONS = (0.5, 0.85)
# Lags are weighted by their relative error. This share of the mean keeps one that is nearly zero from dominating.
_VARIOGRAM_FLOOR = 0.1
# As multiples of a path's variance: that of its unknown level, and a ridge for paths that are exactly lines.
_UNKNOWN_LEVEL, _RIDGE = 1e3, 1e-6


@dataclass(frozen=True, eq=False)
class ErrorComponent:
    """Independent sources of noise whose paths, each over its own scale, have one distribution.

    Attributes
    ----------
    cluster, seen
        For each source: its cluster, and the periods in which its own path was observed.
    donors, covariance
        Standardised paths with their gaps filled, and their covariance over periods. Without donors, paths are normal.
    volatility, trust
        For each source: how much its own path moves beside the model's, and the weight that this evidence gets.
    shared
        The weight of a treated source's evidence for the other treated, who may be alike in ways that sizes miss.
    position
        Each source's sizes, in units in which the donors' have a mean square of one.
    """

    cluster: Ints
    seen: Mask
    donors: Floats
    covariance: Floats
    volatility: Floats
    trust: Floats
    shared: Floats
    position: Floats

    @classmethod
    def normal(cls, cluster: Ints, covariance: Floats) -> "ErrorComponent":
        size, periods = len(cluster), len(covariance)
        seen = np.zeros((size, periods), dtype=bool)
        ones, zeros = np.ones(size), np.zeros(size)
        return cls(cluster, seen, np.empty((0, periods)), covariance, ones, zeros, zeros, ones[:, None])

    @property
    def multiplier(self) -> Floats:
        """Each source's variance, as a multiple of the model's."""
        return self._multipliers(self.volatility[:, None])[:, 0]

    @property
    def smooth_covariance(self) -> Floats:
        """That of the nearest stationary process, whose few parameters do not follow the donors' chance patterns."""
        return _stationary(self.donors, np.ones(self.donors.shape, dtype=bool)) if len(self.donors) else self.covariance

    def _multipliers(self, volatility: Floats) -> Floats:
        excess, trust, shared = volatility - 1, self.trust[:, None], self.shared[:, None]
        return 1 + trust * excess + (1 - trust) * (shared > 0) * (self.shared @ excess - shared * excess)

    def draw(self, draws: int, generator: np.random.Generator) -> tuple[Floats, Floats]:
        """Paths by source, period and draw, and the `multiplier` that each would have given."""
        size, periods = self.donors.shape
        picks = generator.integers(0, 2 * _POOL, (len(self.cluster), draws))
        donors = self.donors * np.sqrt(size / (size + _SMOOTHING))
        rest = root(self.covariance - donors.T @ donors / max(size, 1))
        normal = generator.standard_normal((_POOL, periods))
        # Exactly white, so that the pool's own sampling error does not enter the critical values.
        normal = normal @ np.linalg.inv(root(normal.T @ normal / _POOL)) if 2 * periods < _POOL else normal
        pool = normal @ rest + (donors[np.arange(_POOL) % size] if size else 0)
        volatility = np.ones(picks.shape, dtype=np.float32)
        for sources, window in _windows(self.seen & (self.trust > 0)[:, None], _PERIODS_FOR_ROUGHNESS):
            ratio = _roughness(pool[:, window])
            volatility[sources] = np.tile(ratio / ratio.mean(), 2)[picks[sources]]
        signed = np.hstack([pool.T, -pool.T]).astype(np.float32)
        return signed.take(picks, axis=1).transpose(1, 0, 2), self._multipliers(volatility).astype(np.float32)


@dataclass(frozen=True, eq=False)
class ErrorModel:
    """All sources, family after family. A shock is numbered ``source * n_periods + period``.

    Attributes
    ----------
    cluster
        For each of the data's clusters, the one that stands for it here.
    bundled
        Which of those stand for many, whose noise is as good as normal with a known variance.
    adoption
        For each of those, the first period in which it has treated units, or `n_periods`. Older files lack it.
    """

    families: tuple[ErrorComponent, ...]
    cluster: Ints
    bundled: Mask
    n_periods: int
    seed: int
    adoption: Ints | None = None

    @property
    def n_clusters(self) -> int:
        return len(self.bundled)

    @cached_property
    def source_cluster(self) -> Ints:
        return np.concatenate([np.arange(0), *(family.cluster for family in self.families)])

    def adoption_of(self, clusters: Ints) -> Ints:
        """Their `adoption`. Where it is unknown, none adopts."""
        return np.full(len(clusters), self.n_periods) if self.adoption is None else self.adoption[clusters]

    @property
    def spans(self) -> list[slice]:
        """Each family's sources."""
        ends = np.cumsum([len(family.cluster) for family in self.families]).tolist()
        return [slice(end - len(family.cluster), end) for family, end in zip(self.families, ends, strict=True)]

    @cached_property
    def draws(self) -> tuple[Floats, Floats]:
        """`ErrorComponent.draw` for all sources. A fit and what is derived from it share them."""
        generator = np.random.default_rng([self.seed, 6])
        count = _DRAWS if len(self.source_cluster) * self.n_periods <= _MANY_SHOCKS else _DRAWS // 2
        paths, multipliers = zip(*(family.draw(count, generator) for family in self.families), strict=True)
        return np.concatenate(paths), np.concatenate(multipliers)

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in self.__dict__.items() if name != "draws"}


def root(covariance: Floats) -> Floats:
    """The symmetric square root, which moves smoothly with the matrix."""
    values, vectors = np.linalg.eigh(covariance)
    return (vectors * np.sqrt(np.where(values > 1e-13 * values[-1], values, 0))) @ vectors.T


def fit_paths(
    paths: Floats, cluster: Ints, sizes: Floats, levels: bool, treated: Mask
) -> tuple[ErrorComponent, Floats] | None:
    """A family from residual paths with gaps, and the coefficients of its variance on `sizes`; None without evidence.

    The variance is ``sizes @ coefficients``, as in Ferman and Pinto (2019). Unless `levels` matter, a path counts
    only up to a constant.
    """
    seen = ~np.isnan(paths)
    changes = bool((seen.sum(axis=1) > 1).any())
    seen &= (seen.sum(axis=1) > (changes or not levels))[:, None]
    paths = np.where(seen, paths, 0)
    stationary = _stationary(paths, seen) if changes else np.eye(seen.shape[1])
    spread, freedom = np.zeros((2, len(paths)))
    for sources, window in _windows(seen, 1):
        own, model = paths[np.ix_(sources, window)], stationary[np.ix_(window, window)]
        expected = np.diag(model).mean() - changes * model.mean()
        spread[sources] = (own.var(axis=1) if changes else own[:, 0] ** 2) / max(expected, 1e-300)
        freedom[sources] = np.sqrt(max(len(window) - 1, 1))
    if not spread.any():
        return None
    coefficients = size_model(spread, freedom, sizes)
    paths = paths / np.sqrt(sizes @ coefficients)[:, None]
    donors, covariance = _complete(paths, seen, changes)
    if not levels:
        centring = np.eye(len(covariance)) - 1 / len(covariance)
        donors, covariance = donors @ centring, centring @ covariance @ centring
    position = _position(sizes[:, _free(sizes[freedom > 0])] / (sizes @ coefficients)[:, None], freedom)
    evidence = _own_evidence(paths, seen, covariance, treated)
    return ErrorComponent(cluster, seen, donors, covariance, *evidence, position), coefficients


def size_model(spread: Floats, freedom: Floats, sizes: Floats) -> Floats:
    """A gamma regression with coefficients of zero or more, so that no source gets a negative variance."""
    from scipy.optimize import nnls

    used = freedom > 0
    mean = np.average(spread, weights=freedom)
    unit = sizes[used].mean(axis=0)
    design = sizes[used] / unit
    free = _free(design)
    coefficients = np.zeros(len(unit))
    coefficients[0] = 1
    for step in range(1, _MOST_STEPS * (free.sum() > 1)):
        fitted = design @ coefficients
        weight = np.sqrt(freedom[used]) / fitted
        scaled = design[:, free] * weight[:, None]
        norms = np.linalg.norm(scaled, axis=0)
        coefficients[free] += nnls(scaled / norms, spread[used] / mean * weight)[0] / norms
        coefficients /= 2
        if step >= _LEAST_STEPS and np.abs(design @ coefficients / fitted - 1).max() < _SETTLED:
            break
    return mean * coefficients / unit


def _free(sizes: Floats) -> Mask:
    """The constant, and the sizes that vary enough among the donors to be told from it."""
    varies = np.ptp(sizes, axis=0) > _LEAST_RANGE * sizes.mean(axis=0)
    return (np.arange(sizes.shape[1]) == 0) | (varies & (len(sizes) >= _LEAST_SOURCES))


def _position(sizes: Floats, freedom: Floats) -> Floats:
    """Sizes that move together, such as rows and total weight, count as one."""
    sizes = sizes / np.sqrt(np.average(sizes**2, axis=0, weights=freedom))
    values, vectors = np.linalg.eigh((sizes.T * freedom) @ sizes / freedom.sum())
    return sizes @ vectors[:, values > _REPEATED_SIZE] / np.sqrt(values[values > _REPEATED_SIZE])


def _windows(seen: Mask, least: int) -> Iterator[tuple[Ints, Ints]]:
    """The sources that share each pattern of at least so many observed periods, and those periods."""
    groups: dict[bytes, list[int]] = {}
    for source in np.flatnonzero(seen.sum(axis=1) >= least).tolist():
        groups.setdefault(seen[source].tobytes(), []).append(source)
    for sources in groups.values():
        yield np.array(sources), np.flatnonzero(seen[sources[0]])


def _stationary(paths: Floats, seen: Mask) -> Floats:
    """The covariance of a demeaned path that mixes white noise, autoregressions, a random walk and a trend."""
    from scipy.optimize import nnls

    present, lags = seen.astype(float), np.arange(seen.shape[1], dtype=float)
    centred = (paths - (paths.sum(axis=1) / np.maximum(present.sum(axis=1), 1))[:, None]) * seen
    squares = centred.T**2 @ present
    lag = np.abs(lags[:, None] - lags).astype(int)
    totals = np.bincount(lag.ravel(), (squares + squares.T - 2 * centred.T @ centred).ravel())
    pairs = np.bincount(lag.ravel(), (present.T @ present).ravel())
    used = (lags > 0) & (totals > 0) & (pairs > 0)
    if not used.any():
        return np.zeros(lag.shape)
    shapes = np.array([lags, lags > 0, *(1 - rho**lags for rho in _AUTOCORRELATIONS), lags**2]).T[:, : used.sum()]
    variogram = totals[used] / pairs[used]
    weight = np.sqrt(pairs[used]) * variogram.mean() / (variogram + _VARIOGRAM_FLOOR * variogram.mean())
    design = shapes[used] * weight[:, None]
    norms = np.linalg.norm(design, axis=0)
    mixture = nnls(design / norms, variogram / variogram.mean() * weight, maxiter=200)[0] / norms
    half = (shapes @ mixture * variogram.mean())[lag] / 2
    return half.mean(axis=0) + half.mean(axis=1)[:, None] - half - half.mean()


def _complete(paths: Floats, seen: Mask, changes: bool) -> tuple[Floats, Floats]:
    """The longest paths, with gaps filled under the stationary model, and their covariance, which counts the gaps."""
    lengths, periods = seen.sum(axis=1), seen.shape[1]
    least = max(1, min(_NEARLY_WHOLE * lengths.max(), np.sort(lengths)[::-1][:_ENOUGH_DONORS][-1]))
    if changes:
        model = _stationary(paths, seen)
        model = model + np.diag(model).max() * (_UNKNOWN_LEVEL + _RIDGE * np.eye(periods))
    else:
        model = np.eye(periods) * np.square(paths[seen]).mean()
    donors, seen = paths[lengths >= least], seen[lengths >= least]
    covariance = np.zeros((periods, periods))
    for sources, window in _windows(seen & ~seen.all(axis=1)[:, None], 1):
        slopes = np.linalg.solve(model[np.ix_(window, window)], model[window])
        own = donors[np.ix_(sources, window)]
        level = changes * own.mean(axis=1, keepdims=True)
        donors[sources] = level + (own - level) @ slopes
        covariance += len(sources) * (model - model[:, window] @ slopes)
    return donors, (covariance + donors.T @ donors) / len(donors)


def _roughness(paths: Floats) -> Floats:
    """The variance of a path's steps, which a linear trend does not raise."""
    return np.diff(paths, axis=1).var(axis=1)


def _own_evidence(paths: Floats, seen: Mask, covariance: Floats, treated: Mask) -> tuple[Floats, Floats, Floats]:
    """Each source's roughness over the model's, and its empirical Bayes weights for itself and for the treated."""
    volatility, chance = np.ones(len(paths)), np.full(len(paths), np.inf)
    for sources, window in _windows(seen, _PERIODS_FOR_ROUGHNESS):
        steps = np.diff(np.diff(covariance[np.ix_(window, window)], axis=0), axis=1)
        steps = steps - steps.mean(axis=0) - steps.mean(axis=1)[:, None] + steps.mean()
        if np.trace(steps) > 1e-9 * np.diag(covariance).max():
            volatility[sources] = _roughness(paths[np.ix_(sources, window)]) / np.diag(steps).mean()
            chance[sources] = 2 * np.square(steps).sum() / np.trace(steps) ** 2
    known = np.isfinite(chance)
    if known.sum() < _LEAST_SOURCES:
        return volatility, np.zeros(len(paths)), np.zeros(len(paths))
    real = np.average(((volatility[known] - 1) ** 2 - chance[known]) / (1 + chance[known]), weights=1 / chance[known])
    real = float(np.clip(real, 0, 1))
    trust = np.where(known, real / (real + chance * (1 + real / 2)), 0)
    return volatility, trust, trust * treated / (1 + trust @ treated)
