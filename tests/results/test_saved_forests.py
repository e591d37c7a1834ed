"""A saved forest predicts, and an edited one never reaches the compiled kernels with sizes that they cannot take."""

from dataclasses import replace

import numpy as np
import pytest

import didml
from didml.learners.forest.models import ForestModel
from didml.results import storage
from tests.results.editing import Saved

FORMULA = "y ~ x1 + I(x2**2) + C(region)"
DATA = didml.simulate.forest_single_event(150).assign(region=lambda table: np.array([*"abc"])[table["unit"] % 3])


@pytest.fixture(scope="module")
def fit():
    return didml.forest(FORMULA, DATA, unit="unit", time="time", cohort="cohort", trees=40, pool=False)


def forest_in(model):
    while not isinstance(model, ForestModel):
        model = model.model if hasattr(model, "model") else model.models[0]
    return model


@pytest.mark.parametrize("pool", [False, True])
def test_a_loaded_forest_predicts_the_same(pool, tmp_path):
    fit = didml.forest(FORMULA, DATA, unit="unit", time="time", cohort="cohort", trees=40, pool=pool)
    fit.save(tmp_path / "fit.didml")
    expected = fit.predict(DATA.head(40), event=1)
    assert np.ptp(expected) > 1
    np.testing.assert_array_equal(didml.load(tmp_path / "fit.didml").predict(DATA.head(40), event=1), expected)


@pytest.mark.parametrize(
    "edit",
    [
        lambda forest: {"columns": forest.columns[:0]},
        lambda forest: {"columns": forest.columns + 4},
        lambda forest: {"columns": np.zeros(2, int)},
        lambda forest: {"min_leaf": 0},
        lambda forest: {"treated": forest.treated[1:]},
        lambda forest: {"clusters": forest.clusters[1:]},
        lambda forest: {"seeds": forest.seeds[:0]},
        lambda forest: {"equations": replace(forest.equations, size=3)},
        lambda forest: {"equations": forest.equations.take(forest.treated)},
        lambda forest: {"terms": forest.terms.only([(0, 1)] * 9)},
        lambda forest: {"terms": forest.terms.only([(0, 5)])},
    ],
)
def test_a_forest_with_impossible_sizes_is_refused(fit, edit, tmp_path, monkeypatch):
    row = max(fit._models)
    forest = forest_in(fit._models[row])
    with monkeypatch.context() as patch:
        patch.setattr(storage, "check", lambda result: None)
        replace(fit, _models={row: replace(forest, **edit(forest))}).save(tmp_path / "fit.didml")
    with pytest.raises(didml.DataError, match="in forest_"):
        didml.load(tmp_path / "fit.didml")


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_any_edit_of_a_forest_gives_predictions_or_a_data_error(fit, tmp_path):
    fit.save(tmp_path / "fit.didml")
    saved, rng, outcomes = Saved(tmp_path / "fit.didml"), np.random.default_rng(0), set()
    for role in 2 * [role for role in saved.places if role[0].startswith("forest_") and role[0] != "forest_fit"]:
        saved.write_edited(tmp_path / "edited.didml", role, rng)
        try:
            loaded = didml.load(tmp_path / "edited.didml")
            outcomes |= {len(loaded.predict(DATA.head(3), event)) for event in (0, 1)}
        except didml.DataError:
            outcomes.add("refused")
    assert outcomes == {3, "refused"}
