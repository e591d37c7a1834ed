"""The warning about stand-ins for the log of an outcome with zeros."""

import numpy as np
import pytest

import didml

pytestmark = pytest.mark.filterwarnings("ignore::didml.DidmlWarning")


@pytest.fixture(scope="module")
def data():
    data = didml.simulate.staggered(120, seed=1)
    n = np.random.default_rng(0).poisson(2, len(data))
    return data.assign(n=n, m=n + 1, p=n / 20, logged=np.log1p(n).astype("float32"), ihs=np.arcsinh(n))


def warned(data, outcome, estimator=didml.att_gt):
    fit = estimator(f"{outcome} ~ 1", data, unit="unit", time="time", cohort="cohort", inference="asymptotic")
    return any('etwfe(family="poisson")' in note and 'link="log"' in note for note in fit.notes)


@pytest.mark.parametrize(
    "outcome",
    [
        *("log(n + 1)", "log(0.01 + n)", "log1p(n)", "np.log1p(n)", "asinh(n)", "np.arcsinh(n / m)", "log10(n + 1)"),
        *("log((n + 0.5) / m)", "I(100 * log(n + 1))", "log(pmax(n, 0.5))", "log(n + sqrt(n^2 + 1))"),
        *("ifelse(n > 0, log(n), 0)", "logged", "ihs"),
    ],
)
def test_stand_ins_are_named(data, outcome):
    assert warned(data, outcome)


@pytest.mark.parametrize("outcome", ["n", "p", "y", "log(m + 1)", "asinh(m)", "log(n + m)", "log(1 - p)", "sqrt(n)"])
def test_other_outcomes_are_not(data, outcome):
    assert not warned(data, outcome)


@pytest.mark.parametrize("estimator", [didml.mldid, didml.imputation, didml.sun_abraham, didml.switching, didml.twfe])
def test_every_estimator_warns(data, estimator):
    assert warned(data, "log1p(n)", estimator)
