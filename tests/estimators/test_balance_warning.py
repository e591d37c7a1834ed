"""Weights that move the groups further apart are reported."""

import numpy as np
import pandas as pd
import pytest

import didml


def test_a_misspecified_propensity_score_that_worsens_the_balance_is_named():
    # One comparison unit lies so far out that the logit gives it much of the weight.
    x = np.r_[np.linspace(-0.5, 1.5, 100), np.linspace(-1, 1, 299), 4]
    unit, time = np.divmod(np.arange(800), 2)
    outcome = np.random.default_rng(0).normal(size=800)
    data = pd.DataFrame({"unit": unit, "time": time + 1, "x": x[unit], "cohort": 2 * (unit < 100), "y": outcome})
    with pytest.warns(didml.DidmlWarning) as caught:
        didml.att_gt("y ~ x", data, unit="unit", time="time", cohort="cohort")
    assert any("worsened the balance in 1 cell: at worst, the difference in 'x'" in str(w.message) for w in caught)
