"""Options that Stata's DiD commands read in their own way."""

import numpy as np
import pandas as pd
import pytest

import didml

pytestmark = pytest.mark.filterwarnings("ignore::didml.DidmlWarning")
PANEL = (
    didml.simulate.staggered(120, seed=1).eval("d = 1 * ((cohort > 0) & (time >= cohort))").eval("state = unit % 25")
)
CSDID = "csdid y, ivar(unit) time(time) gvar(cohort) long2"


def table(commands, data=PANEL):
    return didml.stata(commands, data).table()


@pytest.mark.parametrize("word", ["cl", "clust"])
def test_csdid_ignores_an_abbreviation_of_cluster(word):
    with pytest.warns(didml.DidmlWarning, match=rf"ignores the option {word}\(state\).*cluster\(state\)"):
        pd.testing.assert_frame_equal(table(f"{CSDID} {word}(state)"), table(CSDID))


def test_honestdid_takes_its_own_spellings():
    spellings = "pre(3/4) post(5/6)", "preperiodindices(3/4) postperiodindex(5/6) method(flci) cached"
    lines = [f"honestdid, {options} delta(sd) mvec({bound})" for bound, options in enumerate(spellings)]
    found = table("\n".join([CSDID, "estat event, post", *lines]))
    pd.testing.assert_frame_equal(found, table(f"{CSDID}\nestat event, post\n{lines[0].replace('(0)', '(1)')}"))


def test_did2s_unit_removes_unweighted_means():
    data = PANEL.assign(w=np.random.default_rng(0).uniform(0.2, 3, len(PANEL)))
    columns = pd.get_dummies(data["time"], drop_first=True, dtype=float).assign(y=data["y"])
    columns -= columns.where(data["d"] == 0, axis=0).groupby(data["unit"]).transform("mean")
    y, x, w, d = columns.pop("y").to_numpy(), columns.to_numpy(), data["w"].to_numpy(), data["d"].to_numpy()
    bread = np.linalg.inv(x.T @ (x * (w * (1 - d))[:, None]))
    residual = y - x @ bread @ x.T @ (w * (1 - d) * y)
    estimate = np.average(residual, weights=w * d)
    scores = w * d * (residual - estimate) - x @ bread @ x.T @ (w * d) * w * (1 - d) * residual
    error = np.linalg.norm(np.bincount(data["state"], scores)) / (w @ d)
    with pytest.warns(didml.DidmlWarning, match=r"unit\(\) removes"):
        found = table("did2s y [aw=w], first_stage(i.time x1) second_stage(d) treat(d) cluster(state) unit(unit)", data)
    np.testing.assert_allclose(found[["b", "se"]].iloc[0], [estimate, error])


@pytest.mark.parametrize(
    "command",
    [
        "gen e = cohort if cohort\ndid_imputation y unit time e, autosample controls(a b)",
        "did2s y, first_stage(i.unit i.time) second_stage(d a b) treat(d) cluster(unit)",
    ],
)
def test_coefficients_that_are_not_identified_are_named(command):
    with pytest.warns(didml.DidmlWarning, match="do not identify 'a', 'b'"):
        assert len(table(f"gen double a = x1 * time\ngen double b = 2 * a\n{command}")) == 1
