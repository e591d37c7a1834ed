"""Imputation, did2s, switching, Goodman-Bacon and HonestDiD under Stata's and R's names, beside slow twins."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import didml
from didml import DataError, DidmlWarning, r

pytestmark = pytest.mark.filterwarnings("ignore::didml.DidmlWarning")
ROLES = {"unit": "unit", "time": "time", "inference": "asymptotic"}


def simulate():
    data, rng = didml.simulate.staggered(120, periods=5, seed=3), np.random.default_rng(0)
    data = data.assign(e=data["cohort"].replace(0, np.nan), state=data["unit"] % 12, half=data["unit"] % 2)
    data = data.assign(z=rng.normal(size=len(data)), w=1.0 + data["unit"] % 3, d=1 * (data["time"] >= data["e"]))
    return data.assign(rel=(data["time"] - data["e"]).fillna(np.inf))


PANEL = simulate()
HOLES = PANEL.drop(PANEL.query("time > 1").sample(40, random_state=1).index)


def run(commands, data=PANEL):
    return didml.stata(commands, data)


def dummies(*keys):
    return np.hstack([pd.get_dummies(key).to_numpy(float) for key in keys])


def imputed(data, design, target, leave_out=False):
    """Theorem 3 of Borusyak, Jaravel and Spiess in dense matrices, clustered by state."""
    y, fitted, weights = data["y"].to_numpy(), (data["w"] * (1 - data["d"])).to_numpy(), target / target.sum()
    hat = design @ np.linalg.pinv(design.T * fitted @ design, hermitian=True, rcond=1e-11) @ design.T * fitted
    rows = data.assign(v=weights - weights.to_numpy() @ hat, residual=y - hat @ y, a=weights)
    treated = rows[rows["a"] != 0]
    for _, cell in treated.groupby(["e", "time"]):
        for state, state_rows in cell.groupby("state"):
            others = cell[cell["state"] != state] if leave_out else cell
            share = others["a"] * others.groupby("state")["a"].transform("sum")
            rows.loc[state_rows.index, "residual"] -= np.average(others["residual"], weights=share)
    return rows["v"] @ y, np.linalg.norm((rows["v"] * rows["residual"]).groupby(rows["state"]).sum())


@pytest.mark.parametrize(
    ("options", "columns", "leave_out"),
    [
        ("controls(z)", lambda x: np.c_[dummies(x["unit"], x["time"]), x["z"]], False),
        ("fe(state time#half) leaveout", lambda x: dummies(x["state"], x["time"] * 2 + x["half"]), True),
        ("timec(x1)", lambda x: np.c_[dummies(x["unit"], x["time"]), dummies(x["time"]) * x[["x1"]].values], False),
    ],
)
def test_did_imputation_against_dense_matrices(options, columns, leave_out):
    table = run(f"did_imputation y unit time e [aw=w], h(0/1) hetby(half) clus(state) minn(0) {options}", HOLES).table()
    assert list(table.index[:4]) == ["tau0_0", "tau0_1", "tau1_0", "tau1_1"]
    expected = imputed(HOLES, columns(HOLES), HOLES.eval("w * (rel == 1) * (half == 0)"), leave_out)
    np.testing.assert_allclose(table.loc["tau1_0", ["b", "se"]], expected, rtol=1e-7)


def test_did_imputation_and_its_native_call():
    result = run("did_imputation y unit time e, allh pre(2) minn(0) c(z)\ngen f = e(pre_F)", HOLES)
    table = result.table()
    assert list(table.index) == ["tau0", "tau1", "tau2", "tau3", "pre1", "pre2", "z"]
    np.testing.assert_allclose(table["b"][:4], eval(result.call, {"didml": didml, "data": HOLES}).tidy()["estimate"])
    leads = didml.imputation("y ~ z", HOLES, cohort="e", **ROLES).pretrends(2)
    np.testing.assert_allclose(table.loc[["pre2", "pre1"], "b"], leads.tidy()["estimate"])
    rows = HOLES.query("d == 0").groupby("unit").filter(lambda unit: len(unit) > 1)
    size, clusters = len(rows), rows["unit"].nunique()
    factor = (size - 1) / (size - 3 - 4) * clusters / (clusters - 1)
    np.testing.assert_allclose(table.loc[["pre2", "pre1"], "se"], leads.tidy()["std_error"] * np.sqrt(factor))
    assert result.data["f"][0] == pytest.approx(leads.tests[0].statistic / 2 / factor, rel=1e-6)
    theirs = r.did_imputation(HOLES, "y", "cohort", "time", "unit", "~ z | unit + time", horizon=True)
    np.testing.assert_allclose(theirs[["estimate", "std.error"]], table[["b", "se"]][:4])


def test_did_imputation_follows_statas_rules_on_the_sample():
    command = "did_imputation y unit time"
    with pytest.raises(DataError, match=r"never treated it must be missing.*autosample"):
        run(f"{command} cohort if time < 5\n", PANEL.assign(cohort=PANEL["cohort"].replace(5, 9)))
    with pytest.warns(DidmlWarning, match="under 30 effective.*'tau3'"):
        assert "tau3" not in run(f"{command} e, allhorizons").table().index
    balanced = run(f"{command} e, horizons(0/2) hbalance minn(0)").table()
    pd.testing.assert_frame_equal(balanced, run(f"gen a = e <= 3\n{command} e, h(0/2) wtr(a) minn(0)").table())
    shifted = run(f"{command} e, shift(1) autosample").table()
    pd.testing.assert_frame_equal(shifted, run(f"replace e = e - 1\n{command} e, autosample").table())
    with pytest.raises(DataError, match=r"option project is not supported\. Leave"):
        run(f"{command} e, project(x1)")


def test_did2s_is_the_native_imputation():
    fit = didml.imputation("y ~ z", HOLES, cohort="e", weights="w", cluster="state", **ROLES)
    events, overall = fit.aggregate("event").tidy(), fit.aggregate("simple").overall
    command = "did2s y [aw=w], treatment(d) cluster(state)"
    table = run(f"gen k = min(rel, 9) + 9\n{command} first_stage(i.unit i.time z) second_stage(ib18.k)", HOLES).table()
    np.testing.assert_allclose(table.loc["9.k":, ["b", "se"]], events[["estimate", "std_error"]])
    table = run(f"{command} first_stage(i.time z) unit(unit) second_stage(i.d)", HOLES).table()
    np.testing.assert_allclose(table.loc["1.d", ["b", "se"]], [overall.estimate, overall.std_error])
    out = r.did2s(HOLES, "y", "~ z | unit + time", "~ i(rel, ref = c(-1, Inf))", "d", "state", "w")
    assert out.names[2:4] == ("rel::-2", "rel::0") and "didml.imputation('y ~ z'" in out.call
    np.testing.assert_allclose(r.tidy(out)[["estimate", "std_error"]][3:], events[["estimate", "std_error"]])


def test_did_multiplegt_dyn():
    data = PANEL.assign(d=PANEL["d"] * (PANEL["rel"] != 2))
    command = "did_multiplegt_dyn y unit time d, effects(2) placebo(3) normalized cluster(state)"
    result = run(f"{command}\nevent_plot e(estimates)#e(variances), stub_lag(Effect_#) stub_lead(Placebo_#)", data)
    fit = didml.switching("y ~ 1", data, treatment="d", effects=2, placebos=2, normalize=True, cluster="state", **ROLES)
    rows = fit.tidy().set_index("event")[["estimate", "std_error"]].reindex([0, 1, -2, -3]).dropna()
    np.testing.assert_allclose(result.table()[["b", "se"]][:-1], rows)
    assert result.table().loc["Av_tot_eff", "se"] == fit.overall.std_error and len(result.plots) == 2
    finer = pd.concat([data.assign(y=data["y"] + 1), data.assign(y=data["y"] - 1)])
    np.testing.assert_allclose(run(f"{command} graph_off", finer).table(), result.table(), atol=1e-9)
    plt.close("all")


@pytest.mark.parametrize("controls", ["", "z"])
def test_bacon_keeps_the_always_treated(controls):
    data = PANEL.assign(d=PANEL["d"] | (PANEL["unit"] <= 10))
    design = np.c_[data["d"], dummies(data["unit"], data["time"]), data[controls.split()]]
    inverse = np.linalg.pinv(design.T @ design, hermitian=True, rcond=1e-11)
    slopes = inverse @ design.T @ data["y"]
    variance = np.sum((data["y"] - design @ slopes) ** 2) / (len(data) - np.linalg.matrix_rank(design))
    (output,) = run(f"xtset unit time\nbacondecomp y d {controls}, nograph", data).outputs
    np.testing.assert_allclose(output.table().loc["d", ["b", "se"]], [slopes[0], np.sqrt(variance * inverse[0, 0])])
    assert output.detail["estimate"] @ output.detail["weight"] == pytest.approx(slopes[0])
    assert "Always_v_timing" in output.summary() and ("Within" in output.summary()) == bool(controls)
    found = r.bacon(f"y ~ d + {controls or 1}", data, "unit", "time")
    pairs, (share, within) = (found.two_by_twos, (found.Omega, found.beta_hat_w)) if controls else (found, (0, 0))
    assert share * within + (1 - share) * pairs["estimate"] @ pairs["weight"] == pytest.approx(slopes[0])
    assert "Later vs Always Treated" in set(pairs["type"])


def test_honestdid_picks_coefficients_by_position():
    start = "csdid y, ivar(unit) time(time) gvar(cohort) long2\nestat event, window(-2 1) post\nmatrix l = .5 \\ .5\n"
    study = didml.att_gt("y ~ 1", PANEL, cohort="cohort", control="never", **ROLES).aggregate("event", -3, 1)
    for options, restriction in (("pre(3/4) post(5 6)", "magnitude"), ("numpre(2) b(b) v(V) delta(sd)", "smoothness")):
        commands = f"mat b = e(b)[1, 3..6]\nmat V = e(V)[3..., 3...]\nhonestdid, {options} mvec(0(.5)1) l_vec(l)"
        expected = study.sensitivity(restriction, [0, 0.5, 1]).tidy()
        np.testing.assert_allclose(run(start + commands).table()[1:], expected, rtol=1e-6)
    with pytest.warns(DidmlWarning, match="not valid: 'Post_avg' is an average"):
        run(start + "honestdid, pre(2/3) post(5) mvec(1)")
    with pytest.raises(DataError, match=r"line 2: e\(b\) would come from line 1"):
        run("areg y d, absorb(unit time)\nhonestdid, numpre(2)")


@pytest.mark.parametrize(
    "command",
    [
        "csdid y, ivar(unit) time(time) gvar(cohort) wboot",
        "did_imputation y unit time e",
        "did2s y, first_stage(i.unit i.time) second_stage(d) treatment(d) cluster(unit)",
        "did_multiplegt_dyn y unit time d, graph_off",
        "xtset unit time\nbacondecomp y d, nograph",
    ],
)
def test_few_clusters_get_one_warning_with_a_call_that_calibrates(command):
    data = PANEL.query("cohort != 2 or unit <= 20")
    with pytest.warns(DidmlWarning) as caught:
        run(command, data)
    (advice,) = [str(item.message) for item in caught if "calibrated" in str(item.message)]
    assert eval(advice.partition("calibrated ones: ")[2], {"didml": didml, "data": data})._estimates.calibrated
