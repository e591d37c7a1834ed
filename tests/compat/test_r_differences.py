"""didml.r reads formulas and samples as R does, or says where it does not.

The recorded numbers are those of did 2.5.1, and of did2s 1.2.0 and didimputation 0.5.0 on fixest 0.14.2.
"""

import numpy as np
import pytest

import didml
from didml import DataError, DidmlWarning, r

pytestmark = pytest.mark.filterwarnings("ignore::didml.DidmlWarning")
EFFECTS = "~ 0 | unit + time"


def simulate():
    data, rng = didml.simulate.staggered(200, periods=5, seed=1), np.random.default_rng(1)
    data = data.assign(d=1 * ((data["cohort"] > 0) & (data["time"] >= data["cohort"])), f=data["unit"] % 3)
    data = data.assign(x=rng.normal(size=len(data)), z=rng.normal(size=len(data)), w=rng.uniform(0.5, 2, len(data)))
    return data.assign(s=np.array(["b", "A", "c"])[data["f"]], one=1.0)


DATA = simulate()


def did2s(first=EFFECTS, second="~ d", data=DATA, cluster="unit"):
    return r.did2s(data, "y", first, second, "d", cluster)


def impute(data=DATA, **options):
    return r.did_imputation(data, "y", "cohort", "time", "unit", **options)


def att_gt(data=DATA, **options):
    return r.att_gt("y", "time", "unit", "cohort", data=data, bstrap=False, **options)


@pytest.mark.parametrize(
    ("first", "second", "term", "estimate", "std_error"),
    [
        ("~ x + x^2 | unit + time", "~ d", "d", -0.0696973, 0.2256368),
        ("~ (x + z)^2 | unit + time", "~ d", "d", -0.0621234, 0.2240320),
        ("~ x * z^2 + log(w)^2 | unit + time", "~ d", "d", -0.0593777, 0.2257740),
        ("~ x", "~ d", "d", 6.8074249, 0.2458883),
        ("~ 1 + x", "~ d", "d", 1.6874588, 0.2645336),
        ("~ x + s", "~ d", "d", 1.7122288, 0.2671982),
        ("~ i(f, x, ref=0) | unit + time", "~ d", "d", -0.0652093, 0.2241364),
        ("~ i(time, x1, keep=2:3) | unit + time", "~ d", "d", -0.0548965, 0.2233508),
        ("~ 0 | unit + time + f[x, z]", "~ d", "d", -0.0604677, 0.2259223),
        ("~ (x + z):s | unit + time", "~ d", "d", -0.0604678, 0.2259223),
        (EFFECTS, "~ i(f, d)", "f::2:d", 0.3441834, 0.3241456),
        (EFFECTS, "~ i(s, d, ref='A') + d", "d", -0.1184144, 0.4046909),
        (EFFECTS, "~ d * x", "d:x", -0.0431281, 0.1350890),
        (EFFECTS, "~ d + d:s", "d:sb", -0.6775441, 0.4640406),
        (EFFECTS, "~ d + d:i(f)", "d:f::1", -0.4625978, 0.5023428),
        (EFFECTS, "~ i(d, i.f, 0, ref2=1)", "d::1:f::2", 0.3441834, 0.3241456),
        (EFFECTS, "~ 1 + d + i(f)", "f::2", 0.2969438, 0.2089044),
        (EFFECTS, "~ i(time, d, ref=TRUE)", "time::5:d", -0.0762880, 0.2963149),
    ],
)
def test_did2s_reads_formulas_as_fixest_does(first, second, term, estimate, std_error):
    fit = did2s(first, second)
    assert fit.names[-1] == term
    np.testing.assert_allclose([fit.coefficients[term], fit.se[term]], [estimate, std_error], atol=1e-6)


def test_did2s_has_rs_p_values():
    np.testing.assert_allclose(
        did2s(second="~ i(f, d)").tidy()["p.value"], [0.3444566, 0.7698854, 0.2885758], atol=1e-6
    )


def test_slopes_without_their_effect():
    written_out = did2s("~ i(time, x) | f").coefficients
    np.testing.assert_allclose(did2s("~ 0 | f + time[[x]]").coefficients, written_out)


def test_collinear_terms_get_no_number_whatever_their_order_or_units():
    data = DATA.assign(first=DATA.eval("1e9 * d * (f == 0)"), rest=DATA.eval("d * (f > 0)"))
    for second in ("~ d + first + rest + x", "~ x + rest + first + d"):
        assert did2s(second=second, data=data).names == ("x",)
    with pytest.raises(DataError, match="do not identify"):
        did2s(second="~ d + first + rest", data=data)
    with pytest.raises(DataError, match=r"'cohort\^time' has no untreated row"):
        did2s("~ 0 | unit + cohort^time")
    with pytest.raises(DataError, match="do not identify 'rest', for which R"):
        did2s("~ rest | unit + time", data=DATA.assign(rest=DATA["d"] * DATA["w"]))


def test_leads_that_unit_trends_absorb_get_no_number():
    late = DATA.query("cohort in (0, 4, 5)")
    assert impute(late, pretrends=True)["term"].tolist() == ["-4", "-3", "-2", "treat"]
    with pytest.warns(DidmlWarning, match="no estimate at event time -4, -3, -2"):
        assert impute(late, first_stage="~ 0 | unit[time] + time", pretrends=True)["term"].tolist() == ["treat"]


def test_rows_with_a_missing_cohort_are_dropped():
    data = DATA.assign(cohort=DATA["cohort"].replace(0, np.nan), eligible=DATA["unit"] % 2)
    with pytest.warns(DidmlWarning, match="dropped 155 rows.*code them as 0"):
        fit = att_gt(data)
    assert r.aggte(fit, "simple").overall_att == pytest.approx(-0.08104747)
    np.testing.assert_allclose(eval(fit.call, {"didml": didml, "data": data}).tidy()["estimate"], fit.att)
    assert r.ddd("y", "time", "unit", "cohort", "eligible", data=data, control_group="notyettreated").n == 169


@pytest.mark.parametrize(
    ("said", "call"),
    [
        ("single untreated row", impute),
        ("R scales it over all rows", lambda: impute(wtr="one")),
        ("horizon= is not used", lambda: impute(wtr="d", horizon=True)),
        ("R reads it as TRUE", lambda: impute(horizon=[1])),
        ("R reads it as event time 0", lambda: impute(horizon=False)),
        ("counts as never treated", lambda: impute(DATA.assign(time=DATA["time"] - 3, cohort=DATA["cohort"] - 3))),
        ("R stops there", lambda: did2s(second="~ i(d, ref = 7)")),
        ("logical column", lambda: did2s(second="~ on + x", data=DATA.assign(on=DATA["d"] == 1))),
        ("keep their intercept", lambda: att_gt(xformla="~ x1 - 1")),
        ("R keeps them", lambda: att_gt(DATA.assign(w=DATA["w"] * (DATA.index > 0)), weightsname="w")),
        ("R ignores idname", lambda: att_gt(panel=False, clustervars="unit")),
    ],
)
def test_a_difference_from_r_is_said(said, call):
    with pytest.warns(DidmlWarning, match=said):
        call()


@pytest.mark.parametrize(
    ("said", "call"),
    [
        ("no two-way clustering", lambda: impute(cluster_var=["unit", "f"])),
        ("no two-way clustering", lambda: did2s(cluster=("unit", "f"))),
        ("name of one column", lambda: impute(wname=["w", "one"])),
        ("seen once", lambda: impute(DATA.assign(unit=DATA.index))),
        ("no instruments", lambda: did2s("~ 1 | unit | x ~ z")),
        ("bins", lambda: did2s(second="~ i(f, bin = 2)")),
        ("5 duplicates", lambda: r.bacon("y ~ d", DATA.iloc[[*range(len(DATA)), *range(5)]], "unit", "time")),
        ("Coefficient 2 .* reference", lambda: r.createSensitivityResults([1, 0, 3], np.diag([1, 0, 1]), 2, 1)),
        ("Coefficient 2 .* reference", lambda: r.constructOriginalCS([1, 0, 3], np.diag([1, 0, 1]), 1, 2)),
    ],
)
def test_a_refusal_names_the_cause(said, call):
    with pytest.raises(DataError, match=said):
        call()
