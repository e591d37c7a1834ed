"""didml.r and the R function of the same name, given the same arguments."""

import inspect

import numpy as np
import pytest

from didml import r
from tests.compat.live_r import require
from validation.against_r import SHAPES, panel

pytestmark = pytest.mark.filterwarnings("ignore::didml.DidmlWarning")
PACKAGES = {"att_gt": "did", "aggte": "did", "drdid": "DRDID", "ddd": "triplediff", "agg_ddd": "triplediff"}
PACKAGES |= {"ordid": "DRDID", "ipwdid": "DRDID", "did_imputation": "didimputation"}
NAMES = {"yname": "y", "tname": "time", "idname": "unit", "xformla": "~ x1 + x2"}
WINDOWS = [{}, {"max_e": 1}, {"min_e": 1}, {"balance_e": 1}, {"min_e": -1, "max_e": 0}]
CALL = """function(f, arguments) {
  if (!is.null(arguments$data)) arguments$data <- read.csv(text = arguments$data)
  if (!is.null(arguments$xformla)) arguments$xformla <- as.formula(arguments$xformla)
  suppressMessages(suppressWarnings(do.call(f, arguments)))
}"""


def r_function(name):
    require(PACKAGES[name])
    from rpy2 import robjects

    return robjects.r["getExportedValue"](PACKAGES[name], name)


def in_r(name, **arguments):
    function = r_function(name)
    from rpy2 import robjects

    if "data" in arguments:
        arguments["data"] = arguments["data"].to_csv(index=False)
    given = {key: value for key, value in arguments.items() if value is not None}
    return robjects.r(CALL)(function, robjects.r["list"](**given))


def assert_same(ours, theirs, *fields):
    for field in fields:
        if getattr(ours, field.replace(".", "_")) is not None:
            expected = np.ravel(np.array(theirs.rx2(field), dtype=float))
            np.testing.assert_allclose(getattr(ours, field.replace(".", "_")), expected, rtol=1e-6, err_msg=field)


@pytest.mark.parametrize("name", PACKAGES)
def test_names_order_and_defaults_are_rs(name):
    function = r_function(name)
    from rpy2 import robjects

    defaults = robjects.r("""function(f) lapply(formals(f), function(default) {
      if (is.name(default)) NULL else eval(default)[1]
    })""")(function)
    theirs = {
        key.replace(".", "_"): None if value is robjects.NULL else value[0]
        for key, value in defaults.items()
        if key != "..."
    }
    ours = inspect.signature(getattr(r, name)).parameters
    assert [*theirs] == [key for key in ours if key != "seed"]
    assert theirs == {
        key: None if ours[key].default is inspect.Parameter.empty else ours[key].default for key in theirs
    }


@pytest.mark.parametrize(
    ("shape", "options"),
    [
        ("balanced", {"xformla": None}),
        ("balanced", {"control_group": "notyettreated", "base_period": "universal", "anticipation": 1}),
        ("balanced", {"allow_unbalanced_panel": True, "xformla": "~ varying + factor(eligible) + I(x1^2)"}),
        ("balanced", {"weightsname": "weight", "clustervars": "state", "fix_weights": "base_period", "alp": 0.1}),
        ("unbalanced", {"est_method": "ipw", "weightsname": "varying_weight"}),
        ("unbalanced", {"allow_unbalanced_panel": True, "est_method": "reg", "fix_weights": "varying"}),
        ("unbalanced", {"panel": False, "est_method": "ipw"}),
        ("nobody never treated", {}),
        ("gap", {"base_period": "universal"}),
    ],
)
def test_att_gt_and_aggte(shape, options):
    given = NAMES | {"gname": "cohort", "data": SHAPES[shape](panel()), "bstrap": False, "cband": False} | options
    theirs, ours = in_r("att_gt", **given), r.att_gt(**given)
    assert_same(ours, theirs, "group", "t", "att", "se", "c", "n", "W")
    for kind in ("group", "dynamic", "calendar", "simple"):
        for window in WINDOWS if shape == "balanced" else [{}]:
            pair = r.aggte(ours, kind, **window), in_r("aggte", MP=theirs, type=kind, **window)
            assert_same(*pair, "overall.att", "overall.se", "egt", "att.egt", "se.egt", "crit.val.egt")


def test_the_default_bootstrap_is_close_to_rs():
    given = NAMES | {"gname": "cohort", "data": panel(), "biters": 20_000}
    r_function("att_gt")
    from rpy2 import robjects

    robjects.r["set.seed"](1)
    theirs, ours = in_r("att_gt", **given), r.att_gt(**given)
    # Each is an interquartile range, whose own error at this many draws is 0.8%.
    np.testing.assert_allclose([*ours.se, ours.c], [*theirs.rx2("se"), *theirs.rx2("c")], rtol=0.04)


@pytest.mark.parametrize("method", ["imp", "trad"])
@pytest.mark.parametrize(
    ("shape", "options"),
    [("balanced", {"weightsname": "weight"}), ("unbalanced", {}), ("unbalanced", {"panel": False})],
)
def test_drdid(method, shape, options):
    data = SHAPES[shape](panel()).query("time <= 2").assign(d=lambda data: (data["cohort"] == 2).astype(int))
    given = NAMES | {"dname": "d", "data": data, "estMethod": method} | options
    # In cross-sections the standard errors have a known difference, which the cross-check pins down.
    assert_same(r.drdid(**given), in_r("drdid", **given), "ATT", *(["se"] if given.get("panel", True) else []))


@pytest.mark.parametrize(
    ("shape", "options"),
    [
        ("balanced", {}),
        ("balanced", {"base_period": "universal", "weightsname": "weight", "cluster": "state", "alpha": 0.1}),
        ("unbalanced", {"est_method": "ipw"}),
        ("unbalanced", {"allow_unbalanced_panel": True, "est_method": "reg", "weightsname": "varying_weight"}),
        ("unbalanced", {"panel": False, "est_method": "reg"}),
        ("unbalanced", {"panel": False, "idname": None, "est_method": "ipw"}),
    ],
)
def test_ddd_and_agg_ddd(shape, options):
    given = NAMES | {"gname": "cohort", "pname": "eligible", "data": SHAPES[shape](panel())} | options
    theirs, ours = in_r("ddd", **given), r.ddd(**given)
    assert_same(ours, theirs, "groups", "periods", "ATT", "se", "lci", "uci")
    for kind in ("group", "eventstudy", "calendar", "simple"):
        for window in WINDOWS if shape == "balanced" else [{}]:
            pair = r.agg_ddd(ours, kind, **window), in_r("agg_ddd", ddd_obj=theirs, type=kind, **window)[0]
            assert_same(*pair, "overall.att", "egt", "att.egt", "se.egt", "crit.val.egt")
            assert_same(*pair, *([] if kind == "group" else ["overall.se"]))
