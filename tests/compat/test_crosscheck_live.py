"""The cross-check against a real R. Each test is skipped, with the reason, where its packages are missing."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import didml
from didml.compat.crosscheck import MissingR, Question, ask
from tests.compat.live_r import obstacle, require
from validation.against_r import CASES, PANEL, panel, recorded, run

PACKAGES = {"att_gt": ("did", "DRDID"), "ddd": ("triplediff", "DRDID"), "forest": ("grf",)}
PACKAGES |= dict.fromkeys(("imputation", "sun_abraham", "etwfe"), ("fixest", "Matrix"))
PACKAGES |= {"mldid": ("DRDID",), "twfe": ("sandwich",), "three_way_fe": ("sandwich",)}


@pytest.mark.parametrize("case", CASES, ids=lambda case: case.name)
def test_r_confirms_the_fit_and_the_recording(case):
    require(*PACKAGES["mldid" if case.options.get("method") == "ml" else case.estimator])
    check, answer = run(case)
    assert check.ok, check.summary()
    # grf's random numbers differ between platforms.
    if answer.versions == recorded(case).versions and case.estimator != "forest":
        for name in answer.tables:
            pd.testing.assert_frame_equal(answer.table(name), recorded(case).table(name), rtol=1e-6)


def test_r_prints_nothing_and_leaves_the_library_path_alone():
    require("sandwich")
    estimator = "twfe" if obstacle("did", "DRDID") else "att_gt"
    code = (
        f"import didml; fit = didml.{estimator}('y ~ x5', didml.simulate.staggered(200), **{PANEL}); "
        "import os; before = os.popen('echo $LD_LIBRARY_PATH').read(); assert didml.crosscheck(fit).ok; "
        "assert os.popen('echo $LD_LIBRARY_PATH').read() == before"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=False)
    assert (done.returncode, done.stdout, done.stderr) == (0, "", "")


def test_the_users_r_session_neither_matters_nor_changes():
    require("sandwich")
    from rpy2 import rinterface

    rinterface.evalr("lm <- function(...) stop('masked'); data <- 1; set.seed(1); before <- .Random.seed")
    try:
        assert didml.crosscheck(didml.twfe("y ~ varying", panel(), **PANEL)).ok
        assert rinterface.evalr("identical(before, .Random.seed) && identical(data, 1) && !exists('model')")[0]
    finally:
        rinterface.evalr("rm(lm, data, before)")


def test_names_and_scales_do_not_matter():
    require("sandwich")
    name = 'x"); stop("ran'
    data = panel().assign(**{name: panel()["varying"] * 1e9, "unit": "é'" + panel()["unit"].astype(str)})
    odd, plain = (didml.twfe(*given, **PANEL) for given in [(f"y ~ `{name}`", data), ("y ~ varying", panel())])
    tables = [didml.crosscheck(fit).table[["r_estimate", "r_std_error"]] for fit in (odd, plain)]
    np.testing.assert_allclose(*tables, rtol=1e-9)


def test_a_missing_package_is_named():
    require("stats")
    with pytest.raises(MissingR, match=r'install\.packages\(c\("notAPackage"\)\)'):
        ask(Question((), ("stats", "notAPackage"), pd.DataFrame(), {}))
