"""The forest engine, on arrays."""

import pickle
import threading
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from didml.learners.forest import (
    ForestSettings,
    causal_equations,
    causal_forest,
    centred_equations,
    effects_without,
    panel_equations,
    regression_forest,
)
from didml.learners.forest.kernels.growing import CUT, FEATURE, LEFT
from didml.learners.forest.kernels.sampling import FILLS, OUT, SPLITS, draw_roles
from didml.learners.forest.kernels.solving import solve_rows
from didml.learners.forest.trees import grow

SMALL = ForestSettings(trees=220)


def draw(n=600, p=4, effect=lambda x: 5 * np.maximum(x[:, 0], 0), seed=0):
    rng = np.random.default_rng(seed)
    x = rng.uniform(-1, 1, (n, p))
    treated = rng.random(n) < 1 / (1 + np.exp(x[:, 1] - x[:, 0]))
    return x, treated, effect(x), treated * effect(x) + rng.normal(0, 0.7, n)


def fit(x, y, treated, weights=None, clusters=None, settings=SMALL, local_linear=True):
    return causal_forest(
        x, causal_equations(y, treated, weights), treated, clusters, settings, local_linear=local_linear
    )


def rmse(error):
    return np.sqrt(np.mean(error**2))


def walk(trees):
    """Each tree's roles, and every row's leaf, found the slow way."""
    for batch in trees.batches:
        for tree in range(2 * len(batch.seeds)):
            nodes = batch.nodes[batch.starts[tree] : batch.starts[tree + 1]]
            roles = draw_roles(trees.clusters, int(trees.clusters.max()) + 1, batch.seeds[[tree // 2]])[tree % 2]
            leaf = np.zeros(len(roles), int)
            for at, node in enumerate(nodes):
                if node[LEFT]:
                    leaf = np.where(leaf == at, node[LEFT] + (trees.codes[node[FEATURE]] > node[CUT]), leaf)
            yield roles, leaf, nodes


@pytest.mark.parametrize("missing", [0, 0.3])
@pytest.mark.parametrize("weighted", [False, True])
def test_a_single_leaf_is_the_regression_with_unit_and_period_effects(missing, weighted):
    import pyfixest

    rng = np.random.default_rng(1)
    treated, y = rng.random(80) < 0.4, rng.normal(size=(80, 5)) + rng.normal(size=(80, 1)) + np.arange(5)
    y[:, :3][rng.random((80, 3)) < missing] = np.nan
    weights = rng.uniform(0.5, 3, 80) if weighted else np.ones(80)
    unit, time = np.nonzero(~np.isnan(y))
    table = pd.DataFrame({"unit": unit, "time": time, "y": y[unit, time], "w": weights[unit]})
    table["d"] = 1.0 * (treated[unit] & (time == 4))
    expected = pyfixest.feols("y ~ d + C(unit) + C(time)", table, weights="w").coef()["d"]
    for local in (True, False):
        equations = panel_equations(y, treated, weights, local=local)
        k, leaf = equations.size, equations.moments.mean(axis=0, keepdims=True)
        estimate = solve_rows(leaf, np.eye(k)[-1:], np.arange(k), k - 1, 0.0, np.empty((0, 0)), np.empty((0, 0)))
        assert estimate[0, -1] * equations.scale == pytest.approx(expected, rel=1e-9)


def test_effects_are_local_regressions_under_out_of_bag_forest_weights():
    x, treated, _, y = draw(200)
    settings, weights = ForestSettings(trees=60), np.random.default_rng(2).uniform(0.5, 2, 200)
    alpha = np.zeros((200, 200))
    for roles, leaf, _ in walk(grow(x, causal_equations(y, treated, weights), treated, None, settings)):
        together = (leaf[:, None] == leaf) & (roles == FILLS)
        alpha += (roles == OUT)[:, None] * together / together.sum(axis=1, keepdims=True)
    expected = [np.polyfit(treated, y, 1, w=np.sqrt(row * weights))[0] for row in alpha]
    forest = fit(x, y, treated, weights, settings=settings, local_linear=False)
    np.testing.assert_allclose(forest.effect, expected, atol=1e-9)


def test_slopes_extend_the_normal_equations():
    x, treated, _, y = draw(50, 2)
    equations = causal_equations(y, treated)
    z = np.column_stack([column * factor for factor in (1, *x.T) for column in (np.ones(50), treated)])
    outcome = (y - y.mean()) / equations.scale
    expected = np.hstack([z[:, [i]] * np.column_stack([outcome, z[:, : i + 1]]) for i in range(6)])
    np.testing.assert_allclose(equations.with_slopes(x), expected, atol=1e-12)


def test_leaves_keep_both_arms_honest_rows_and_whole_clusters():
    x, treated, _, y = draw()
    clusters = np.arange(600) // 4
    for roles, leaf, nodes in walk(
        grow(x, causal_equations(y, treated), treated, clusters, ForestSettings(10, min_leaf=7))
    ):
        assert (np.ptp(roles.reshape(-1, 4), axis=1) == 0).all()
        assert (roles == OUT).sum() == 300
        assert len(nodes) > 5
        for at in np.flatnonzero(nodes[:, LEFT] == 0):
            arms = treated[(leaf == at) & (roles == SPLITS)]
            assert len(arms) >= 7 and 0 < arms.sum() < len(arms)
            assert ((leaf == at) & (roles == FILLS)).any()


def test_a_tree_ignores_the_outcomes_that_fill_it():
    x, treated, _, y = draw()
    roles, _, nodes = next(walk(grow(x, causal_equations(y, treated), treated, None, ForestSettings(2))))
    other = np.where(roles == SPLITS, y, -3 * y)
    np.testing.assert_array_equal(
        next(walk(grow(x, causal_equations(other, treated), treated, None, ForestSettings(2))))[2], nodes
    )


def test_threads_change_nothing_and_the_seed_does():
    x, treated, _, y = draw()
    one, three = (fit(x, y, treated, settings=replace(SMALL, threads=threads)) for threads in (1, 3))
    np.testing.assert_array_equal([one.effect, one.std_error], [three.effect, three.std_error])
    np.testing.assert_array_equal(one.model.predict(x[:9].T), pickle.loads(pickle.dumps(three.model)).predict(x[:9].T))
    assert not np.array_equal(one.effect, fit(x, y, treated, settings=replace(SMALL, seed=1)).effect)


@pytest.mark.parametrize("local_linear", [False, True])
def test_units_of_measurement_change_nothing(local_linear):
    x, treated, _, y = draw()
    weights = np.random.default_rng(3).uniform(0.2, 3, 600)
    plain = fit(x, y, treated, weights, local_linear=local_linear)
    scaled = fit(
        x * [1e9, 1e-7, 3, 1] + [0, 0, 50, 0], 1e-8 * y + 1e-6, treated, 1e5 * weights, local_linear=local_linear
    )
    np.testing.assert_allclose(
        [scaled.effect * 1e8, scaled.std_error * 1e8], [plain.effect, plain.std_error], atol=1e-8
    )


def test_weights_choose_whose_effect_is_estimated():
    x, treated, _, y = draw(effect=lambda x: 0 * x[:, 0])
    heavy = np.arange(600) % 2 == 0
    forest = fit(x, y + 4 * heavy * treated, treated, np.where(heavy, 9.0, 1.0), local_linear=False)
    assert forest.effect.mean() == pytest.approx(3.6, abs=0.25)


def test_the_local_linear_forest_is_more_accurate_and_its_intervals_cover():
    x, treated, effect, y = draw(1500, 10, lambda x: 10 * np.maximum(x[:, 0], 0))
    plain, refined = (
        fit(x, y, treated, settings=ForestSettings(1000), local_linear=choice) for choice in (False, True)
    )
    assert rmse(refined.effect - effect) < 0.8 * rmse(plain.effect - effect) < 0.8 * 0.28
    assert np.mean(np.abs(refined.effect - effect) < 1.96 * refined.std_error) > 0.85
    assert refined.importance[0] > 0.7 and refined.importance.sum() == pytest.approx(1)
    at = np.zeros((3, 10))
    at[:, 0] = -0.5, 0.5, 0.99
    np.testing.assert_allclose(refined.model.predict(at.T), [0, 5, 9.9], atol=0.5)


@pytest.mark.parametrize("size", [1, 8])
def test_without_splits_the_standard_error_is_that_of_a_difference_in_means(size):
    rng = np.random.default_rng(4)
    clusters = np.arange(800) // size
    treated, y = clusters % 2 == 0, rng.normal(size=800)[clusters]
    expected = np.sqrt(size * (y[treated].var() + y[~treated].var()) / 400)
    forest = fit(np.zeros((800, 1)), y, treated, None, clusters, ForestSettings(6000))
    assert np.median(forest.std_error) == pytest.approx(expected, rel=0.1)


def test_a_small_forest_follows_the_effect_and_not_the_outcomes_held_out():
    x, treated, effect, y = draw(effect=lambda x: 3 * x[:, 0])
    out = np.arange(600) % 5 == 0
    plain, flipped = (
        effects_without(out, x, causal_equations(outcome, treated), treated, np.arange(600), SMALL)
        for outcome in (y, np.where(out, -y, y))
    )
    assert np.corrcoef(plain[out], effect[out])[0, 1] > 0.9
    np.testing.assert_allclose(flipped, plain, atol=1e-9)


def test_regression_forests_centre_out_of_bag():
    x, treated, _, noise = draw(1000, effect=lambda x: 0 * x[:, 0])
    mean = 4 * x[:, 0]
    assert rmse(regression_forest(x, mean + noise, None, None, SMALL) - mean) < 0.25
    assert abs(np.corrcoef(regression_forest(x, noise, None, None, SMALL), noise)[0, 1]) < 0.1
    equations = centred_equations(x, mean + noise + treated, treated, None, None, SMALL)
    assert causal_forest(x, equations, treated, None, SMALL, local_linear=False).effect.mean() == pytest.approx(
        1, abs=0.15
    )


def test_a_covariate_with_more_values_than_ranks_still_splits_exactly():
    x = np.random.default_rng(5).random((70_000, 1))
    fitted = regression_forest(x, 1.0 * (x[:, 0] > 0.97), None, None, ForestSettings(40, min_leaf=200))
    assert np.mean(np.abs(fitted - (x[:, 0] > 0.97))) < 0.005


def test_an_interrupt_stops_the_remaining_batches_and_their_threads(monkeypatch):
    def interrupt(trees):
        raise KeyboardInterrupt

    from didml.learners.forest import trees

    grown, grow_bags, before = [], trees.grow_bags, threading.active_count()
    monkeypatch.setattr(trees, "grow_bags", lambda *values: grown.append(grow_bags(*values)))
    x, treated, _, y = draw()
    with pytest.raises(KeyboardInterrupt):
        fit(x, y, treated, settings=ForestSettings(100_000, threads=2, tick=interrupt))
    assert len(grown) <= 4
    assert threading.active_count() == before
