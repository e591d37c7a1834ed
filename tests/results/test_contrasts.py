"""Contrasts, bins and the cells' weights."""

import functools

import numpy as np
import pandas as pd
import pytest

import didml

ROLES = {"unit": "unit", "time": "time", "cohort": "cohort"}
NUMBERS = ["estimate", "std_error", "p_value", "conf_low"]


@functools.cache
def panel():
    data = didml.simulate.staggered(300, seed=2)
    return data.assign(w=1 + data["unit"] % 3, state=data["unit"] % 30)


@functools.cache
def fit(inference="auto"):
    return didml.att_gt("y ~ 1", panel(), **ROLES, weights="w", inference=inference)


@pytest.mark.parametrize("inference", ["asymptotic", "calibrated"])
def test_a_contrast_is_the_combination_with_its_variance(inference):
    study = fit(inference).aggregate("event")
    result = study.contrast({"growth": {"event 2": 1, "event 0": -1}, "mean": dict.fromkeys([0, 1, 2], 1 / 3)})
    weights = np.array([[0, 0, 0, -1, 0, 1], [0, 0, 0, 1 / 3, 1 / 3, 1 / 3]])
    np.testing.assert_allclose(result.tidy()["estimate"], weights @ study.tidy()["estimate"])
    np.testing.assert_allclose(result.vcov(), weights @ study.vcov() @ weights.T, rtol=1e-6)
    assert result.tidy()["conf_low"][1] == pytest.approx(study.overall.conf_low)
    assert (result.tests[0].df, result.tests[0].calibrated) == (2, inference == "calibrated")


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        ({"evnt 1": 1}, "Did you mean 'event 1'"),
        ({}, "dict from term to weight"),
        ([1, -1], "dict from term to weight"),
        ({"event 1": "one"}, "finite number"),
        ({"event 1": 0}, "Every weight"),
        ({"a": {"event 1": 1}, "event 0": 1}, "not a mix"),
    ],
)
def test_bad_contrasts_are_refused(weights, message):
    with pytest.raises(didml.DataError, match=message):
        fit().aggregate("event").contrast(weights)


@pytest.mark.parametrize(
    "make",
    [
        lambda: fit("calibrated"),
        lambda: didml.twfe("y ~ 1", panel(), **ROLES, event_study=True),
        lambda: didml.switching("y ~ 1", panel(), **ROLES),
    ],
)
def test_bins_are_plain_means_of_event_times(make):
    source = make()
    binned = source.aggregate("event", bins=[(None, -2), (0, 0), (1, 9)])
    study = source.aggregate("event")
    early = study.tidy().query("event < -1")["term"]
    means = {"a": dict.fromkeys(early, 1 / len(early)), "b": {0: 1}, "c": {1: 0.5, 2: 0.5}}
    np.testing.assert_allclose(binned.tidy()[NUMBERS], study.contrast(means).tidy()[NUMBERS])
    assert binned.tidy()["term"].tolist()[1:] == ["event 0", "event 1 to 2"]
    assert binned.call == f"{source.call}.aggregate('event', bins=[(None, -2), (0, 0), (1, 9)])"


@pytest.mark.parametrize(
    ("kind", "bins", "message"),
    [
        ("cohort", [(0, 1)], "ranges of event times"),
        ("event", (0, 1), "list of"),
        ("event", [(2, 0)], "ends before it starts"),
        ("event", [(7, 9)], "holds no estimate"),
        ("event", [(-1, -1)], "holds no estimate"),
        ("event", [(0, 2), (0, None)], "same event times"),
        ("event", [("a", 2)], "must be event times"),
    ],
)
def test_bad_bins_are_refused(kind, bins, message):
    with pytest.raises(didml.DataError, match=message):
        fit().aggregate(kind, bins=bins)


def test_the_cells_times_their_weights_give_each_row(tmp_path):
    cells, binned = fit().tidy().set_index("term")["estimate"], fit().aggregate("event", bins=[(0, 1), (2, 2)])
    aggregates = [fit().aggregate(kind) for kind in ("event", "cohort", "calendar", "simple")]
    for result in (*aggregates, binned):
        np.testing.assert_allclose(result.weights().sum(), 1)
    for result in (*aggregates, binned, binned.contrast({"event 2": 1, "event 0 to 1": -1})):
        np.testing.assert_allclose(cells @ result.weights(), result.tidy()["estimate"])
    binned.save(tmp_path / "bins.didml")
    pd.testing.assert_frame_equal(didml.load(tmp_path / "bins.didml").weights(), binned.weights())
    with pytest.raises(didml.DataError, match="decompose"):
        didml.twfe("y ~ 1", panel(), **ROLES).weights()
