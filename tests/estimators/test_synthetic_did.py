"""Synthetic DiD, against a general solver and its definition. validation/synthetic_did.py has the rejection rates."""

import functools

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize

import didml
from didml.estimators.synthetic.simplex import dual_weights, primal_weights

ROLES = {"unit": "unit", "time": "time", "cohort": "cohort"}


@functools.cache
def outcomes(units=30, periods=9):
    generator = np.random.default_rng(0)
    common = generator.normal(size=(units, 1)) * generator.normal(size=periods).cumsum()
    return common + generator.normal(size=(units, periods))


def panel(y, treated=2, adoption=7):
    unit, time = np.divmod(np.arange(y.size), y.shape[1])
    return pd.DataFrame({"unit": unit, "time": time + 1, "cohort": adoption * (unit < treated), "y": y.ravel()})


def slow_weights(columns, target, ridge):
    """The paper's problem, with its free intercept."""
    size = columns.shape[1]
    return minimize(
        lambda weights: np.var(columns @ weights - target) + ridge**2 * weights @ weights,
        np.full(size, 1 / size),
        bounds=[(0, 1)] * size,
        constraints={"type": "eq", "fun": lambda weights: weights.sum() - 1},
        options={"ftol": 1e-14, "maxiter": 500},
    ).x


def test_the_weights_and_the_estimate_are_the_papers():
    y = outcomes()
    fit, treated, controls = didml.synthetic_did("y ~ 1", panel(y), **ROLES), y[:2].mean(axis=0), y[2:]
    noise = np.diff(controls[:, :6]).std(ddof=1)
    omega = slow_weights(controls[:, :6].T, treated[:6], (2 * 3) ** 0.25 * noise)
    lambda_ = slow_weights(controls[:, :6], controls[:, 6:].mean(axis=1), 1e-6 * noise)
    np.testing.assert_allclose(fit.unit_weights()["weight"], omega, atol=1e-5)
    np.testing.assert_allclose(fit.time_weights()["weight"], lambda_, atol=1e-5)
    gap = treated - omega @ controls
    np.testing.assert_allclose(fit.tidy()["estimate"], gap[6:] - gap[:6] @ lambda_, atol=1e-5)
    np.testing.assert_allclose(fit.paths().eval("treated - synthetic")[6:], fit.tidy()["estimate"])


@pytest.mark.parametrize("outside", [0, 3, 300])
@pytest.mark.parametrize("penalty", [1e-3, 1, 1e4])
def test_both_solvers_agree(outside, penalty):
    generator = np.random.default_rng(1)
    gaps, prior = generator.normal(size=(12, 150)) + outside, generator.lognormal(size=150)
    np.testing.assert_allclose(dual_weights(gaps, penalty, prior), primal_weights(gaps, penalty, prior), atol=1e-6)


def test_with_one_earlier_period_it_is_weighted_did():
    data = panel(outcomes(), 5, 2).assign(w=lambda frame: 1 + frame["unit"] % 4)
    ours, plain = (each("y ~ 1", data, **ROLES, weights="w") for each in (didml.synthetic_did, didml.att_gt))
    assert ours.overall.estimate == pytest.approx(plain.overall.estimate)


def test_covariates_are_projected_out():
    data = panel(outcomes()).assign(x=np.random.default_rng(2).normal(size=270))
    one, other = (didml.synthetic_did("y ~ x", data.assign(y=data["y"] + b * data["x"]), **ROLES) for b in (0, 5))
    np.testing.assert_allclose(*(fit.tidy()[["estimate", "std_error"]] for fit in (one, other)), rtol=1e-6)


def test_time_weights_that_fit_the_controls_exactly_do_not_shrink_the_standard_error():
    noise = np.random.default_rng(3).normal(size=(20, 110))
    fit = didml.synthetic_did("y ~ 1", panel(noise, 1, 101), **ROLES)
    truth = np.sqrt(1 / 10 + np.square(fit.time_weights()["weight"]).sum())
    assert fit.overall.std_error == pytest.approx(truth, rel=0.35)


def test_fitted_periods_are_no_placebo():
    fit = didml.synthetic_did("y ~ 1", panel(outcomes()), **ROLES)
    assert fit.tidy()["event"].min() == 0 and "chosen to fit" in fit.pretest().reason
    with pytest.raises(didml.DataError, match="chooses its weights"):
        fit.aggregate("event").sensitivity()
    heights = np.array([bar.get_height() for bar in fit.plot().patches])
    np.testing.assert_allclose(heights / heights.sum(), fit.time_weights()["weight"])
    plt.close("all")


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda data: data.assign(cohort=data["cohort"].replace(0, 9)), {}, "never-treated units, and there are none"),
        (lambda data: data.drop(40), {}, r"balanced panel.*1 unit \(4\) in 1 period \(5\)"),
        (lambda data: data.assign(w=data["time"]), {"weights": "w"}, "vary over time"),
        (lambda data: data, {"unit": None}, "pass unit="),
    ],
)
def test_it_names_what_is_lacking(change, options, message):
    with pytest.raises(didml.DataError, match=message):
        didml.synthetic_did("y ~ 1", change(panel(outcomes())), **ROLES | options)


def test_one_control_gives_no_standard_errors():
    with pytest.warns(didml.DidmlWarning, match="no standard errors"):
        assert np.isnan(didml.synthetic_did("y ~ 1", panel(outcomes(), 29), **ROLES).overall.std_error)
