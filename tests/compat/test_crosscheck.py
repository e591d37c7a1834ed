"""The cross-check on R's recorded answers, and without R."""

import functools
import importlib.util
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest

import didml
from didml.compat.crosscheck import bridge, check_with, group_time
from validation.against_r import CASES, PANEL, panel, recorded

BY_NAME = {case.name: case for case in CASES}
PLAIN = "att_gt, balanced, y ~ x1 + x2, control=never, base=varying"
SECTIONS = "att_gt, unbalanced, y ~ x1 + varying, unit=None, method=dr, weights=varying_weight"
NOT_YET = "ddd, balanced, y ~ x1 + x2, control=notyet, base=varying"
FOREST = "forest, eligible only, y ~ x1 + x2 + x3, method=cffe, local_linear=False, trees=1000"


@functools.cache
def fitted(name):
    return BY_NAME[name].fit()


def replay(name, change=lambda fit: fit):
    return check_with(change(fitted(name)), lambda question: recorded(BY_NAME[name]))


def perturbed(row, shift=0.0, stretch=1.0):
    """Moves one estimate by `shift` standard errors, and multiplies its standard error by `stretch`."""

    def change(fit):
        values, influence = fit._estimates.values.copy(), fit._estimates.influence.copy()
        values[row] += shift * fit._estimates.std_errors[row]
        influence[row] *= stretch
        estimates = replace(fit._estimates, values=values, influence=influence)
        effects = {"_effects": replace(fit._effects, estimates=estimates)} if fit.kind == "cells" else {}
        return replace(fit, _estimates=estimates, **effects)

    return change


def failures(check):
    return check.table.query("status in ('differs', 'unchecked')")["term"].tolist()


@pytest.mark.parametrize("name", BY_NAME)
def test_r_confirms_the_fit(name):
    check = replay(name)
    assert check.ok, check.summary()
    assert check.table["r_estimate"].notna().any()


def test_every_cell_and_aggregate_is_compared():
    check, fit = replay(PLAIN), fitted(PLAIN)
    assert set(check.table["status"]) == {"agrees"}
    assert check.versions.keys() == {"R", "did", "DRDID"}
    for kind, rows in check.table.groupby("kind"):
        result = fit if kind == "cell" else fit.aggregate(kind)
        expected = [] if kind == "simple" else result.tidy()["std_error"].tolist()
        expected += [] if kind == "cell" else [result.overall.std_error]
        np.testing.assert_allclose(rows["r_std_error"], expected, rtol=1e-8)


@pytest.mark.parametrize("name", [PLAIN, SECTIONS, NOT_YET])
@pytest.mark.parametrize("change", [{"shift": 1e-4}, {"stretch": 1.0001}, {"shift": np.nan}])
def test_a_small_error_fails_even_where_a_known_difference_applies(name, change):
    check = replay(name, perturbed(1, **change))
    assert not check.ok
    assert failures(check)[0] == check.table["term"][1]
    assert "FAILED" in check.summary()


@pytest.mark.parametrize(
    ("name", "row", "change"),
    [
        ("twfe, balanced, y ~ x1 + varying, event_study=False, engine=pyfixest", 0, {"stretch": 1.0001}),
        ("mldid, balanced, y ~ x1 + x2 + x3", 1, {"shift": 1e-4}),
        ("mldid, balanced, y ~ x1 + x2 + x3", 1, {"stretch": 1.0001}),
        ("imputation, balanced, y ~ 1", 1, {"stretch": 1.0001}),
        ("sun_abraham, balanced, y ~ 1", 1, {"shift": 1e-4}),
        (FOREST, 2, {"shift": 3}),
    ],
)
def test_other_estimators_fail_when_perturbed(name, row, change):
    assert not replay(name, perturbed(row, **change)).ok


def test_a_forest_fails_when_its_catts_go_to_the_wrong_units():
    def mirror(fit):
        scores = {row: replace(cell, catt=2 * cell.estimate - cell.catt) for row, cell in fit._scores.items()}
        return replace(fit, _scores=scores)

    assert replay(FOREST).table["correlation"].min() > 0.85
    assert set(replay(FOREST, mirror).table.query("status == 'differs'")["kind"]) == {"catt"}


def test_a_default_forest_is_compared_like_with_like_and_fails_when_its_catts_are_off():
    def shift(fit):
        return replace(
            fit, _scores={row: replace(cell, catt=cell.catt + 3 * cell.catt_error) for row, cell in fit._scores.items()}
        )

    default = "forest, eligible only, y ~ x1 + x2 + x3, trees=1000, weights=None"
    table = replay(default).table.set_index("kind")
    assert table.loc["plain", "correlation"].min() > 0.85 and table.loc["catt", "std_error_gap"].isna().all()
    assert set(replay(default, shift).table.query("status == 'differs'")["kind"]) == {"catt"}


def test_copying_rs_fault_fails():
    row = replay(SECTIONS).table.iloc[1]
    assert row["status"] == "explained"
    assert not replay(SECTIONS, perturbed(1, stretch=row["r_std_error"] / row["std_error"])).ok


def test_known_differences_are_shown_with_rs_own_numbers():
    check = replay(NOT_YET)
    row = check.table.set_index("term").loc["ATT(2, 3)"]
    assert (row["status"], row["reason"]) == ("explained", "not yet treated, n - 1")
    assert row["r_std_error"] < 0.9 * row["std_error"]
    assert list(check.differences) == ["cohort weights", "not yet treated", "n - 1"]
    assert "weighs a cohort by all its units" in " ".join(check.summary().split())


def test_a_number_that_r_cannot_confirm_does_not_pass():
    answer = recorded(BY_NAME[PLAIN])
    blank = {name: table | {"estimate": [None, *table["estimate"][1:]]} for name, table in answer.tables.items()}
    check = check_with(fitted(PLAIN), lambda question: replace(answer, tables=blank))
    assert not check.ok
    assert check.table["status"][0] == "unchecked"


def test_names_never_reach_r():
    name = 'x"); stop("ran'
    fit = didml.att_gt(f"y ~ `{name}`", panel().rename(columns={"x1": name}), **PANEL)
    asked, plain = group_time.question(fit), group_time.question(fitted(PLAIN))
    assert asked.code == plain.code
    assert name not in f"{list(asked.data)} {asked.options}"
    assert all(dtype.kind in "if" for dtype in asked.data.dtypes)


def test_a_learned_fit_shows_the_linear_estimates_as_information():
    check = replay("mldid, balanced, y ~ x1 + x2 + x3")
    linear = didml.att_gt("y ~ x1 + x2 + x3", panel(), **PANEL).tidy()
    np.testing.assert_allclose(check.table.query("kind == 'cell'")["linear_estimate"], linear["estimate"], atol=1e-6)
    assert check.ok and "For information" in check.summary()


def test_an_estimator_without_a_check_names_its_r_package():
    with pytest.raises(didml.DataError, match="DIDmultiplegtDYN"):
        didml.crosscheck(didml.switching("y ~ 1", panel(), **PANEL))


def test_only_fits_are_checked():
    for other in (fitted(PLAIN).aggregate("event"), panel()):
        with pytest.raises(didml.DataError, match="takes the fit itself"):
            didml.crosscheck(other)


@pytest.mark.filterwarnings("ignore::didml.DidmlWarning")
def test_a_fit_without_estimates_cannot_pass():
    with pytest.raises(didml.DataError, match="nothing to check"):
        didml.crosscheck(didml.att_gt("y ~ C(cohort)", panel(), **PANEL))


def test_without_r_and_rpy2_it_says_what_to_install(monkeypatch):
    fit = fitted(PLAIN)
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    monkeypatch.setattr(bridge.shutil, "which", lambda name: "/usr/bin/R")
    with pytest.raises(ImportError, match=r'pip install rpy2.*install\.packages\(c\("did", "DRDID"\)\)') as error:
        didml.crosscheck(fit)
    assert "Install R " not in str(error.value)
    monkeypatch.delenv("R_HOME", raising=False)
    monkeypatch.setattr(bridge.shutil, "which", lambda name: None)
    with pytest.raises(ImportError, match=r"Install R from .*Install rpy2.*micromamba create -y -f environment.yml"):
        didml.crosscheck(fit)


@pytest.mark.parametrize(("version", "remedy"), [("3.6.9", 'pip uninstall.*"rpy2<3.6"'), ("3.5.17", "rpy2")])
def test_a_failed_start_names_the_versions_and_the_remedy(version, remedy, monkeypatch):
    monkeypatch.setattr(bridge.importlib.util, "find_spec", lambda name: True)
    monkeypatch.setattr(bridge.metadata, "version", lambda name: version)
    monkeypatch.setattr(bridge, "_r_version", lambda: "R 4.2.2")
    monkeypatch.setenv("R_HOME", "somewhere")
    monkeypatch.setitem(sys.modules, "rpy2", None)
    with pytest.raises(ImportError, match=f"rpy2 {version} could not start R 4.2.2 .*{remedy}"):
        bridge.ask(bridge.Question((), (), panel()[["y"]], {}))


def test_a_calibrated_fit_is_compared_by_its_asymptotic_numbers():
    options = {"control": "never", "base": "varying", "inference": "calibrated"}
    fit = didml.att_gt("y ~ x1 + x2", panel(), **PANEL, **options)
    with pytest.warns(didml.DidmlWarning, match="asymptotic standard errors are compared.*inference='calibrated'"):
        check = check_with(fit, lambda question: recorded(BY_NAME[PLAIN]))
    assert check.ok and (check.table["std_error"][:9] != fit.tidy()["std_error"]).all()


def test_importing_didml_does_not_load_rpy2():
    code = "import sys, didml; didml.r.att_gt, didml.crosscheck; sys.exit('rpy2' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
