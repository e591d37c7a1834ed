"""The do-file language: comments, macros, expressions, varlists and data commands."""

import ast
import contextlib
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import didml
from didml.compat.stata import run_do_file
from didml.compat.stata.language.dataset import StataDataset
from didml.compat.stata.language.factors import columns, parse_terms
from didml.compat.stata.language.statements import statements
from didml.compat.stata.output import general

pytestmark = pytest.mark.filterwarnings("ignore::didml.DidmlWarning")
NAN = np.nan
SMALL = pd.DataFrame(
    {"x1": [1, 2, NAN, 4], "x2": [0, 1, 0, 1], "other": [5, 6, 7, 8], "x3": 3.5, "name": ["a", "b", None, "a, if"]}
)
PANEL = didml.simulate.staggered(120, seed=1)
CSDID = "csdid y x1, ivar(unit) time(time) gvar(cohort)"


def after(commands, data=SMALL):
    return didml.stata(commands, data).data


@pytest.mark.parametrize(
    ("source", "expected"),
    [
        ("a b // note\n  * star\n\nc", [(1, "a b"), (4, "c")]),
        ("a /// note\n  b\r\nc", [(1, "a b"), (3, "c")]),
        ("/* one\n/* nested */ two */\na /*\n*/ b", [(3, "a b")]),
        ("* star ///\nstill a comment\nb x*", [(3, "b x*")]),
        ("// no /* block\na\n* it's \" open\nb", [(2, "a"), (4, "b")]),
        ('use "a // b /* c" // d', [(1, 'use "a // b /* c"')]),
        ('#delimit ;\na\n b; c ";";\n* star\n more;\n#delimit cr\nd', [(2, "a b"), (3, 'c ";"'), (7, "d")]),
        ("\ufeff#d ;\na; // note;\n#d cr\nb", [(2, "a"), (4, "b")]),
    ],
)
def test_statements_and_their_lines(source, expected):
    assert [(item.line, " ".join(item.text.split())) for item in statements(source)] == expected


@pytest.mark.parametrize(
    ("expression", "expected"),
    [
        ("x1 > 3", [0, 0, 1, 1]),
        ("x1 < .", [1, 1, 0, 1]),
        ("x1 == . | x1<=1", [1, 0, 1, 0]),
        ("x1 ~= 2 & x2 != 0", [0, 0, 0, 1]),
        ("1 | 0 & 0", 1),
        ("!x1", 0),
        ("!missing(x1, name)", [1, 1, 0, 1]),
        ("x1 & 1", 1),
        ("x1^0 + 1/x2", [NAN, 2, NAN, 2]),
        ("-2^2 + 2^-1 + 2^3^2 - 6/3*2", 56.5),
        ("inrange(x1, 2, .)", [0, 1, 0, 1]),
        ("inlist(x1, 1, 4)", [1, 0, 0, 1]),
        ('inlist(name, "b", "a, if") + (name == "")', [0, 1, 1, 1]),
        ("cond(x1, 1, 0) + cond(x1, 0, 0, 10)", [1, 1, 11, 1]),
        ("max(x1, 2) + min(x1, 0)", [2, 2, 2, 4]),
        ("ln(x2)", [NAN, 0, NAN, 0]),
        ("mod(-1, 3) + round(2.5) + int(-1.5) + floor(-1.5) + round(7, 5)", 7),
        ("x1[_n-1] + other[_N]", [NAN, 9, 10, NAN]),
        ("sum(x1)", [1, 3, 3, 7]),
        ('length(name + "é") + real(substr("a12", -2, .)) + strpos(upper(name), "IF")', [15, 15, 14, 23]),
        (
            'year(mdy(2, 29, 2004)) + mofd(date("3 Feb 1961", "DMY")) + dofq(1) + mi(mdy(2, 30, 2004))',
            2004 + 13 + 91 + 1,
        ),
        ("_n / _N", [0.25, 0.5, 0.75, 1]),
        ("oth - 1e1", [-5, -4, -3, -2]),
        ("tq(2005q3) + tm(1960m2) + td(02jan1960) + yq(1961, 1)", 182 + 1 + 1 + 4),
    ],
)
def test_expressions_follow_stata(expression, expected):
    np.testing.assert_array_equal(after(f"gen double z = {expression}")["z"], np.broadcast_to(expected, 4))


@pytest.mark.parametrize(
    ("commands", "kept"),
    [
        ("keep if x1", [5, 6, 7, 8]),
        ("drop if x1 >= 4", [5, 6]),
        ("keep in 2/3", [6, 7]),
        ("keep in -2/l if x2", [8]),
        ("drop in f", [6, 7, 8]),
        ('keep if name == "a, if"', [8]),
        ("sort x1\nkeep in 3/4", [8, 7]),
        ("xtset x2 other", [5, 7, 6, 8]),
        ("preserve\nkeep in 1\nrestore", [5, 6, 7, 8]),
        ("version 17\nset more off\ncap log close\ncapture drop nosuch\nqui: keep in 1\nexit\nnonsense", [5]),
        ("local i = 1 + 1\nglobal v2 x2\nlocal v2 \"other\"\nkeep if ${v`i'} & `v`i'' > `=3*2' & $v2", [8]),
        ("local a x1\nlocal a `a', x2\ndrop if missing(`a')", [5, 6, 8]),
        ("quietly {\n  ren x2 d\n  keep if d\n}", [6, 8]),
    ],
)
def test_commands_that_select_rows(commands, kept):
    assert after(commands)["other"].tolist() == kept


def test_storage_types_round_as_in_stata():
    data = after("g a = 0.1\ngen double b = 0.1 if x2\ngen byte c = 99.9 + x2 * 2\ngen int d = 1\nreplace d = 1/3 in 1")
    assert data["a"][0] == float(np.float32(0.1)) != 0.1
    np.testing.assert_array_equal(data["b"], [NAN, 0.1, NAN, 0.1])
    np.testing.assert_array_equal(data["c"], [99, NAN, 99, NAN])
    assert data["d"].tolist() == [float(np.float32(1 / 3)), 1, 1, 1]


def test_the_users_table_is_untouched():
    data = SMALL.copy()
    after("replace x1 = 0\ngen z = 1\ndrop x2", data)
    pd.testing.assert_frame_equal(data, SMALL)


def test_an_undefined_macro_is_empty_and_warns():
    with pytest.warns(didml.DidmlWarning, match="controls is not defined"):
        assert list(after("keep x1 $controls")) == ["x1"]


@pytest.mark.parametrize(
    ("varlist", "names"),
    [("x*", "x1 x2 x3"), ("x1 - x3", "x1 x2 other x3"), ("?2 n", "x2 name"), ("o~r", "other")],
)
def test_varlists(varlist, names):
    assert list(after(f"keep {varlist}")) == names.split()


@pytest.mark.parametrize(
    ("varlist", "names"),
    [
        ("i.a", "2.a 3.a"),
        ("ib2.a x x", "1.a 3.a x"),
        ("ib(last).a 1.b", "1.a 2.a 1.b"),
        ("c.x#c.x", "c.x#c.x"),
        ("c.x##c.x", "x c.x#c.x"),
        ("a##b", "2.a 3.a 1.b 2.a#1.b 3.a#1.b"),
        ("i.b#c.x", "0.b#c.x 1.b#c.x"),
        ("i.b##c.x", "1.b x 1.b#c.x"),
        ("i.(a b)", "2.a 3.a 1.b"),
        ("c.(x a)#1.b", "c.x#1.b c.a#1.b"),
        ("b##(c.x#c.x)", "1.b c.x#c.x 1.b#c.x#c.x"),
    ],
)
def test_factor_notation(varlist, names):
    data = StataDataset({"a": np.tile([1.0, 2, 3], 2), "b": np.tile([0.0, 1], 3), "x": np.arange(1.0, 7)})
    assert list(columns(parse_terms(varlist, data), data, np.ones(6, bool))) == names.split()


def test_csgvar():
    data = pd.DataFrame({"id": [*"aaabbbccc"], "year": [3, 2, 1] * 3, "d": [1, 1, 0, 0, 0, 0, 1, NAN, 1]})
    cohorts = after("egen g = csgvar(d), tvar(year) ivar(id)", data)["g"]
    np.testing.assert_array_equal(cohorts, [2, 2, 2, 0, 0, 0, 1, NAN, 1])


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("csdidd y x1", "command csdidd is not supported. Did you mean 'csdid'"),
        ("set obs 9", "command set obs is not supported. Save the prepared data"),
        ("capture merge 1:1 unit using other", "command merge is not supported"),
        ("foreach v in y {", "never closed"),
        ("}", "closes no block"),
        ("else gen z = 1", "must follow an if"),
        ("forvalues i = 1/10001 {\ngen z`i' = 1\n}", "more than 10,000 values"),
        ("while 1 {\ncontinue\n}", "more than 10,000 passes"),
        ("by x1: gen z = 1", "not sorted"),
        ("gen z = L.y", "need xtset"),
        ("xtset cohort time", "repeated values"),
        ("gen z = r(mean)", "not among the results"),
        ("assert y > 0", "assertion is false"),
        ("cd nosuch", "folder nosuch not found"),
        ("csdid y, tvar(time) gvar(cohort)", r"ignores tvar\(\). Write time\(time\)"),
        (f"{CSDID} notyt", "option notyt is not supported. Did you mean 'notyet'"),
        (f"capture {CSDID} dryrun", "option dryrun"),
        (f"{CSDID} wboot(rep(9))", "option rep is not"),
        (f"{CSDID} reps(99)", "needs wboot"),
        (f"{CSDID} method(dr)", r"method\(dr\)"),
        (f"{CSDID} agg(pretrend)", r"agg\(pretrend\)"),
        (f"{CSDID} level(0.95)", r"level\(0.95\)"),
        (f"{CSDID} long long2", "cannot be combined"),
        (f"{CSDID} time(time)", "given twice"),
        (f"{CSDID} cluster", "needs an argument"),
        ("csdid y, time(time)", r"gvar\(\) is required"),
        ("csdid y [fw=unit], t(time) g(cohort)", "fw weights"),
        ("csdid y x, t(time) g(cohort)", "ambiguous abbreviation"),
        ("csdid y nosuch, t(time) g(cohort)", "variable nosuch not found"),
        ("csdid y i.x1, t(time) g(cohort)", "whole numbers"),
        ("csdid y L.x1, t(time) g(cohort)", "operator L."),
        ("csdid y time##c.x1#c.x1, t(time) g(cohort)", "mixes # and ##"),
        ("csdid i.time, t(time) g(cohort)", "start with the outcome"),
        ("csdid y if time > 9, t(time) g(cohort)", "no observations"),
        ("csdid y in 1/9999, t(time) g(cohort)", "out of range"),
        ("estat event", "needs the estimates of a csdid"),
        ("keep if time = 1", "Test equality with =="),
        ('keep if time == "a"', "type mismatch"),
        ("keep if time == .a", "extended missing"),
        ("gen z = runiform()", r"function runiform\(\)"),
        ("gen y = 1", "already defined"),
        ("egen z = mdev(y)", "egen mdev"),
        ("egen z = csgvar(time), tvar(time) ivar(unit)", "0/1 indicator"),
        ("gen z = `: dir . files a'", "macro function"),
        ("use https://example.invalid/a.dta", "does not download"),
        ("use nosuch, clear", "nosuch.dta not found"),
        ("/* open", "never closed"),
        ("gen z = " + "(" * 500 + "1" + ")" * 500, "nested"),
    ],
)
def test_refusals_name_the_line_and_the_cause(line, message):
    with pytest.raises(didml.DataError, match=f"^line 3: .*{message}"):
        didml.stata(f"* first\n\n{line}", PANEL)


def test_macros_cannot_grow_without_bound():
    with pytest.raises(didml.DataError, match="expand to more than"):
        after("local a xxxxxxxx\n" + "local a `a'`a'`a'`a'`a'`a'`a'`a'\n" * 10)


@pytest.mark.parametrize(
    "line",
    [
        "shell touch marker",
        "!touch marker",
        "python: open('marker', 'w')",
        "do marker",
        'gen z = open("marker", "w")',
        'local a = open("marker", "w")',
        'csdid y I(open("marker","w")), t(time) g(cohort)',
        'csdid y [iw=open("marker","w")], t(time) g(cohort)',
        "csdid y z*, t(time) g(cohort)",
    ],
)
def test_a_do_file_runs_no_code(line, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(didml.DataError):
        didml.stata(line, PANEL.assign(**{"z` + open('marker', 'w') + `y": 1.0}))
    assert not list(tmp_path.iterdir())


def test_the_interpreter_has_no_route_to_code():
    for path in Path(didml.compat.stata.__file__).parent.rglob("*.py"):
        nodes = list(ast.walk(ast.parse(path.read_text())))
        names = {getattr(node, "id", None) or getattr(node, "attr", None) for node in nodes}
        assert not names & {"eval", "exec", "query", "system", "popen", "subprocess", "__import__", "getattr"}


@pytest.mark.parametrize("convert", [pl.from_pandas, pa.Table.from_pandas, lambda data: data.convert_dtypes()])
def test_other_tables(convert):
    assert after('keep if x1 > 1 & name != "b"', convert(SMALL))["other"].tolist() == [7, 8]


def test_categoricals_are_their_values():
    data = SMALL.astype({"x1": "category", "name": "category"})
    assert after('keep if x1 == 4 | name == "a"', data)["other"].tolist() == [5, 8]
    with pytest.raises(didml.DataError, match="value label"):
        after("keep if name == 1", data)


def test_a_do_file_finds_its_data_and_prints_every_table(tmp_path, monkeypatch):
    project, elsewhere = tmp_path / "project", tmp_path / "elsewhere"
    project.mkdir(), elsewhere.mkdir()
    data = PANEL.assign(arm=(PANEL["unit"] % 2).astype("int8"))
    data.to_stata(project / "my panel.dta", write_index=False, value_labels={"arm": {0: "even", 1: "odd"}})
    text = f'* caf\xe9\nclear all\nuse "my panel", clear\nkeep if arm == 1\n{CSDID}\nqui estat group\nestat simple\n'
    (project / "main.do").write_bytes(text.encode("cp1252"))
    monkeypatch.chdir(elsewhere)
    result = run_do_file(project / "main.do")
    assert len(result.data) == len(PANEL) / 2
    assert "t_1_2" in str(result) and ". estat simple" in str(result) and "GAverage" not in str(result)
    data[data["unit"] <= 100].to_stata("my panel.dta", write_index=False)
    assert len(run_do_file(project / "main.do").data) == 200
    assert after('use y unit if unit < 3 using "my panel"').shape == (8, 2)
    with pytest.raises(didml.DataError, match="cannot be read"):
        run_do_file("nosuch.do")


@pytest.mark.parametrize(
    ("value", "text"),
    [(-0.01452968, "-.0145297"), (-871.32714, "-871.3271"), (0.5, ".5"), (0, "0"), (1200, "1200"), (2e-7, "2.00e-07")],
)
def test_numbers_print_as_in_stata(value, text):
    assert general(value) == text


_OPTIONS = "i(unit) notyet long2 asinr method(ipw) method(drimp) cluster(cohort) wboot(reps(9)) agg(event) agg(group)"
_CONDITIONS = ["1", "time != 2", "cohort", "unit < 9", "cohort != 3 | time > 2", "time < 3", "x1 > 1"]


@settings(max_examples=20, derandomize=True, deadline=None, database=None)
@given(
    st.sampled_from(["", "x1", "i.time", "time cohort y", "c.x1##i.cohort"]),
    st.sampled_from(_CONDITIONS),
    st.lists(st.sampled_from(_OPTIONS.split()), unique=True, max_size=4).map(" ".join),
    st.sampled_from(["all", "attgt", "event, window(-1 0)", "cevent, window(5 6)", "pretrend"]),
)
def test_any_csdid_gives_a_result_or_a_data_error(covariates, condition, options, estat):
    with contextlib.suppress(didml.DataError):
        result = didml.stata(f"csdid y {covariates} if {condition}, t(time) g(cohort) {options}\nestat {estat}", PANEL)
        assert result.summary() and np.isfinite(result.table()["b"]).all()
