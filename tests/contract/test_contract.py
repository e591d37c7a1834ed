"""The contract itself: the registry is complete, a new estimator is calibrated rightly, and an omission is an error."""

import inspect
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import didml
from didml.api.fit import fit
from didml.cli.parser import parse
from didml.estimators import registry
from didml.estimators.att_gt import AttGT
from didml.estimators.base import ContractError, Estimator, Linearization
from didml.estimators.cellwise.parametric import Parametric
from didml.options import Spec
from tests.test_docs import ROOT, blocks

from .estimators import ESTIMATORS, TOY, assert_same, registered
from .toy import Toy

ROLES = {"unit": "unit", "time": "time", "cohort": "cohort"}


def noise(seed=0, treated=1):
    """Thirty states over five years with unit variance and no effect, of which a few adopt in year 4."""
    state, year = np.divmod(np.arange(150), 5)
    outcome = np.random.default_rng(seed).normal(size=150)
    return pd.DataFrame({"unit": state, "time": year + 1, "cohort": 4 * (state < treated), "y": outcome})


def test_every_registered_estimator_is_exported_and_under_contract():
    assert set(registry.ESTIMATORS) <= set(didml.__all__)
    assert set(registry.ESTIMATORS) == {estimator.function for estimator in ESTIMATORS if estimator is not TOY}


def test_registering_is_enough_for_compare_the_command_line_files_and_the_report(tmp_path):
    data = noise(treated=3)
    with registered(Toy):
        compared = didml.compare("y ~ 1", data, **ROLES, estimators=["att_gt", "toy"])
        assert parse(["fit", "a.csv", "y ~ 1", "--time", "t", "--estimator", "toy"])[1]["estimator"] == "toy"
        compared.fits["toy"].save(tmp_path / "toy.didml")
        loaded = didml.load(tmp_path / "toy.didml")
        assert "A saturated regression" in didml.report(loaded, tmp_path / "toy.html").read_text(encoding="utf-8")
    assert_same(loaded, compared.fits["toy"])


def test_help_lists_each_argument():
    with registered(Toy):
        for name in registry.ESTIMATORS:
            function = getattr(didml, name)
            headings = [line.partition(" : ")[0] for line in function.__doc__.splitlines() if " : " in line]
            assert sorted(", ".join(headings).split(", ")) == sorted(inspect.signature(function).parameters)


@pytest.mark.parametrize("treated", [1, 3])
def test_the_toy_is_calibrated_as_the_same_regression_is(treated):
    data = noise(treated=treated)
    ours, theirs = TOY.fit(data, "y ~ 1"), didml.sun_abraham("y ~ 1", data, **ROLES)
    columns = ["estimate", "std_error", "p_value", "band_high"]
    np.testing.assert_allclose(ours.tidy()[columns], theirs.tidy()[columns], rtol=1e-6)
    # A change has variance 2, in the treated states' mean and in the others'.
    truth = np.sqrt(2 / treated + 2 / (30 - treated))
    assert np.sqrt((ours.tidy()["std_error"] ** 2).mean()) == pytest.approx(truth, rel=0.3)


@pytest.fixture(scope="module")
def means():
    """The estimator that the guide prints."""
    names = {}
    exec(blocks(ROOT / "docs" / "contributing.md", "python")[0], names)
    return names["Means"]


def run(estimator, data, **options):
    with registered(estimator):
        return fit(estimator(Spec(estimator.name, "y ~ 1", **ROLES, **options)), data, didml.Fit)


@pytest.mark.parametrize("treated", [1, 3])
def test_the_guides_example_is_calibrated_as_att_gt_is(means, treated):
    data = noise(treated=treated).assign(w=lambda frame: 1 + frame["unit"] % 3)
    ours, theirs = run(means, data, weights="w"), didml.att_gt("y ~ 1", data, **ROLES, weights="w")
    for one, other in ((ours, theirs), (ours.aggregate("simple"), theirs.aggregate("simple"))):
        columns = ["estimate", "std_error", "p_value", "conf_high"]
        np.testing.assert_allclose(one.tidy()[columns], other.tidy()[columns], rtol=1e-6)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"linearization": None}, "no Linearization"),
        ({"linearization": Linearization(lambda shocks: None)}, "response of each estimate"),
        ({"influence": np.zeros((5, 150))}, "influence of shape"),
    ],
)
def test_an_incomplete_solution_is_an_error(means, change, message):
    class Incomplete(means):
        def solve(self, problem):
            return replace(super().solve(problem), **change)

    with pytest.raises(ContractError, match=message):
        run(Incomplete, noise())


def test_a_cell_that_ignores_calibration_is_an_error():
    class Forgetful(Parametric):
        def score(self, data, cells, context):
            return [replace(result, linear=None) for result in super().score(data, cells, context)]

    with pytest.raises(ContractError, match="Forgetful gave a cell neither"):
        fit(AttGT(Spec("att_gt", "y ~ 1", **ROLES), Forgetful()), noise(), didml.Fit)


def test_an_estimator_must_be_registered_and_state_its_traits():
    with pytest.raises(ContractError, match="is not in estimators/registry"):
        fit(Toy(Spec("toy", "y ~ 1", **ROLES)), noise(), didml.Fit)
    with pytest.raises(ContractError, match="must state its name and its traits"):
        registry.register(type("Mute", (Estimator,), {"name": "mute"}))
