"""The closed forms against slow, general twins."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats
from scipy.special import ndtr

from didml.errors import Notes
from didml.inference.estimates import Estimates, Sampling
from didml.sensitivity.intervals import breakdown
from didml.sensitivity.magnitude import Magnitude, _HybridTests
from didml.sensitivity.power import detectable_slope
from didml.sensitivity.smoothness import Smoothness
from didml.sensitivity.study import Study


def random_study(seed, before=4, after=3, independent=False):
    generator, size = np.random.default_rng(seed), before + after
    root = np.eye(size) if independent else generator.normal(size=(size, 2 * size)) / np.sqrt(2 * size)
    events = np.r_[-before - 1 : -1, 0:after].astype(float)
    values = generator.normal(size=size) + 6 * (events >= 0)
    study = Study.of(events, Estimates(values, root, Sampling(pd.RangeIndex(root.shape[1]))), -1.0, Notes())
    return study, study.weights(dict(enumerate(generator.normal(size=after) + 0.8)) if seed % 2 else None)


def hybrid_test(study, target, bound, slope, sign, value):
    """Andrews, Roth and Pakes's statistic, its spread and its limits, by linear programming over the effects."""
    before, steps = study.n_before, study.differences()
    moments = np.vstack([steps[before:], -steps[before:]]) - bound * sign * steps[slope]
    covariance = moments @ study.estimates.covariance() @ moments.T
    errors = np.sqrt(np.diag(covariance))

    def solve(observed, value):
        upper = -np.column_stack([errors, moments[:, before:]])
        costs, equal = np.eye(upper.shape[1])[0], [[0, *target[before:]]]
        return optimize.linprog(costs, upper, -observed, equal, [value], bounds=(None, None))

    observed = moments @ study.estimates.values
    solution = solve(observed, value)
    dual = -solution.ineqlin.marginals
    variance = dual @ covariance @ dual

    def limit(end):
        """How far the statistic can move, with the rest held fixed, while the same vertex is optimal."""
        inside = solution.fun
        for _ in range(16):
            middle = (inside + end) / 2
            moved = observed + covariance @ dual / variance * (middle - solution.fun)
            inside, end = (middle, end) if solve(moved, value).fun < middle + 1e-8 else (inside, middle)
        return inside

    return solution.fun, np.sqrt(variance), limit


@pytest.mark.parametrize(("seed", "bound"), [(0, 0.5), (1, 1.0), (3, 2.0)])
@pytest.mark.parametrize("side", [1, -1])
def test_each_end_is_where_the_linear_programmes_test_starts_to_reject(seed, bound, side):
    study, target = random_study(seed)
    slopes = study.slopes(target)
    tests = _HybridTests.of(slopes, bound)
    error = side * tests.furthest_accepted(side)
    which = tests.accepts(np.full((2 * study.n_before, 1), error)).argmax()
    sign = 1 if which < study.n_before else -1
    statistic, spread, limit = hybrid_test(study, target, bound, which % study.n_before, sign, slopes.estimate - error)
    low, high = limit(-8), min(limit(8), tests.cap[which])
    assert stats.truncnorm.sf(statistic, low / spread, high / spread, scale=spread) == pytest.approx(
        0.045 / 0.995, 0.01
    )
    beyond = error + side * np.linspace(1e-5, 20, 2000)
    assert not tests.accepts(np.tile(beyond, (2 * study.n_before, 1))).any()


def test_the_first_stage_rejects_at_a_tenth_of_alpha():
    study, target = random_study(1)
    tests = _HybridTests.of(study.slopes(target), 1.0)
    draws = np.random.default_rng(0).multivariate_normal(np.zeros(4), tests.covariance[0], 400_000)
    assert (draws.max(axis=1) > tests.cap[0]).mean() == pytest.approx(0.005, abs=4e-4)


@pytest.mark.parametrize("seed", range(4))
def test_a_magnitude_of_zero_gives_the_usual_interval(seed):
    study, target = random_study(seed, after=1 + seed)
    usual = study.estimates.combine(target[None]).interval()
    assert Magnitude(study.slopes(target)).interval(0) == pytest.approx((usual.conf_low, usual.conf_high), abs=1e-6)


@pytest.mark.parametrize(("seed", "independent"), [(0, True), (1, False), (2, False), (5, False)])
@pytest.mark.parametrize("bound", [0, 0.1, 0.6, 5])
def test_the_fixed_length_interval_is_the_shortest(seed, independent, bound):
    study, target = random_study(seed, before=5, independent=independent)
    before, distance, covariance = study.n_before, study.events + 1, study.estimates.covariance()
    bends = np.diff(study.differences(), axis=0)

    def weights(free):
        return np.r_[free, -(free @ distance[: before - 1] + target @ distance) / distance[before - 1], target[before:]]

    def half_width(free):
        error = np.sqrt(weights(free) @ covariance @ weights(free))
        shift = bound * np.abs(np.linalg.lstsq(bends.T, weights(free), rcond=None)[0]).sum() / error
        return error * optimize.brentq(lambda c: ndtr(c - shift) - ndtr(-c - shift) - 0.95, 0, shift + 3)

    method = Smoothness(study.slopes(target))
    low, high = method.interval(bound)
    best = optimize.minimize(half_width, np.zeros(before - 1), method="Powell", options={"xtol": 1e-6, "ftol": 1e-9})
    assert best.fun * 0.98 < (high - low) / 2 <= best.fun * (1 + 1e-7)
    if bound == 0:
        assert method.estimator @ study.differences() == pytest.approx(weights(best.x), abs=1e-3)


@pytest.mark.parametrize("restriction", [Magnitude, Smoothness])
def test_the_breakdown_is_the_first_bound_whose_interval_holds_zero(restriction):
    study, target = random_study(2)
    method = restriction(study.slopes(target))
    found = breakdown(method)
    assert method.interval(found)[0] <= 0 < min(method.interval(share * found)[0] for share in (0, 0.5, 0.9999))


def test_the_detectable_trend_fails_the_pretest_as_often_as_stated():
    study, _ = random_study(0, before=6)
    slope, size = detectable_slope(study, 0.8)
    covariance = study.estimates.covariance()[:6, :6]
    noise = np.random.default_rng(0).multivariate_normal(np.zeros(6), covariance, 200_000)
    for trend, rate in ((0, size), (slope, 0.8)):
        statistics = (noise + trend * (study.events[:6] + 1)) / np.sqrt(np.diag(covariance))
        assert (np.abs(statistics) > 1.96).any(axis=1).mean() == pytest.approx(rate, abs=0.004)
