"""Every parametric influence function is the derivative of its estimate with respect to a unit's weight."""

import numpy as np
import pandas as pd
import pytest

import didml
from didml.api.fit import fit as run
from didml.estimators.att_gt import AttGT
from didml.estimators.cellwise.parametric import Parametric
from didml.options import Spec

ROLES = {"unit": "unit", "time": "time", "cohort": "cohort", "weights": "w"}
SAMPLES = {"pair": {}, "stacked": {"sample": "stacked"}, "sections": {"unit": None}}
KINDS = ("event", "cohort", "calendar", "simple")
STEP = 1e-4


def unbalanced(data):
    generator = np.random.default_rng(0)
    data["w"] = generator.uniform(0.5, 2, data["unit"].max())[data["unit"] - 1]
    return data[generator.random(len(data)) > 0.15].reset_index(drop=True)


def results(fit):
    return [fit, *(fit.aggregate(kind) for kind in KINDS)]


def values(fit):
    rows = [result._estimates.values for result in results(fit)]
    return np.concatenate([*rows, [result.overall.estimate for result in results(fit)[1:]]])


def assert_is_derivative(estimate, data, owner):
    """Perturb all units' weights along random directions, so that an error in any one unit's value shows."""
    fit = estimate(data)
    ids = fit._estimates.sampling.unit_ids
    overall = [result._overall.influence for result in results(fit)[1:]]
    influence = np.vstack([result._estimates.influence for result in results(fit)] + overall)
    assert (fit.tidy()["status"] == "ok").sum() >= 4
    for direction in np.random.default_rng(1).normal(size=(2, len(ids))):
        shift = pd.Series(direction, ids).reindex(owner).fillna(0).to_numpy()
        up, down = (values(estimate(data.assign(w=data["w"] * np.exp(h * shift)))) for h in (STEP, -STEP))
        np.testing.assert_allclose(influence @ direction, (up - down) / (2 * STEP), rtol=1e-5, atol=1e-7)


@pytest.mark.parametrize("sample", SAMPLES)
@pytest.mark.parametrize(
    "estimator",
    [
        *map(Parametric, ["dr", "dr_imp", "ipw", "reg", "abadie"]),
        Parametric("dr", efficient=False),
        Parametric("dr_imp", efficient=False),
    ],
    ids=repr,
)
def test_two_by_two(estimator, sample):
    data = unbalanced(
        didml.simulate.staggered(300, effect="quadratic", selection="sum", confounding="trend", periods=3)
    )
    spec = Spec("att_gt", "y ~ x1 + x3 + x5", **ROLES | SAMPLES[sample])
    owner = data.index if sample == "sections" else data["unit"]
    assert_is_derivative(lambda table: run(AttGT(spec, estimator), table, didml.Fit), data, owner)


@pytest.mark.parametrize("sample", SAMPLES)
@pytest.mark.parametrize("method", ["dr", "ipw", "reg"])
def test_triple_differences(method, sample):
    data = unbalanced(didml.simulate.staggered_triple(500, periods=3, cohorts=2))
    options = ROLES | SAMPLES[sample] | {"eligible": "eligible", "method": method, "control": "never"}
    owner = data.index if sample == "sections" else data["unit"]
    assert_is_derivative(lambda table: didml.ddd("y ~ x1 + x2", table, **options), data, owner)


@pytest.mark.parametrize("method", ["dr", "dr_imp", "ipw"])
def test_with_trimmed_units(method):
    data = unbalanced(didml.simulate.staggered(400, selection="sum", periods=3))
    spec = Spec("att_gt", "y ~ x1 + x2", control="never", **ROLES)

    def estimate(table):
        with pytest.warns(didml.DidmlWarning, match="got no weight"):
            return run(AttGT(spec, Parametric(method, trim=0.6)), table, didml.Fit)

    assert_is_derivative(estimate, data, data["unit"])


def test_public_influence_gives_the_standard_errors():
    data = didml.simulate.staggered(200).assign(state=lambda table: table["unit"] % 25)
    fit = didml.att_gt(
        "y ~ x1", data, unit="unit", time="time", cohort="cohort", cluster="state", inference="asymptotic"
    )
    influence = fit.influence()
    assert influence.index.tolist() == list(range(1, 201))
    sums = influence.groupby(influence.index % 25).sum()
    pd.testing.assert_frame_equal(sums.T @ sums / 200**2, fit.vcov())
    np.testing.assert_allclose(np.diag(fit.vcov()), fit.tidy()["std_error"].fillna(0) ** 2)
