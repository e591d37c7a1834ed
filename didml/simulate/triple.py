"""Designs for triple differences."""

import numpy as np
import pandas as pd

from didml._types import Floats
from didml.errors import check_choice, check_whole
from didml.simulate.mldid import SHAPES
from didml.simulate.panel import choose, exposure, long_table, numbered, start

# The coefficients of `triple_difference`'s multinomial logit, with a row for each group: (never enabling, ineligible),
# (never enabling, eligible), (enabling, ineligible), and the base category (enabling, eligible).
_LOGITS = np.array([[-1, 0.5, -0.25, -0.1], [-0.5, 2, 0.5, -0.2], [3, -1.5, 0.75, -0.3], [0, 0, 0, 0]]) * np.array(
    [[0.2], [0.2], [0.05], [0]]
)
# The covariates' slopes in that design's trend, in the group that never enables the policy and in the one that does.
_TRENDS = np.array([[6.85, 3.43, 3.43, 3.43], [27.4, 13.7, 13.7, 13.7]])


def _transformed(x: Floats) -> Floats:
    """Nonlinear transformations of four normal covariates, after Kang and Schafer, standardised."""
    z = np.array(
        [np.exp(x[0] / 2), x[1] / (1 + np.exp(x[0])) + 10, (x[0] * x[2] / 25 + 0.6) ** 3, (x[0] + x[3] + 20) ** 2]
    )
    return (z - z.mean(axis=1, keepdims=True)) / z.std(axis=1, keepdims=True)


def triple_difference(n: int = 1000, *, dgp: int = 1, seed: int = 0) -> pd.DataFrame:
    """The two-period designs of Ortiz-Villavicencio and Sant'Anna. The true effect is zero.

    Parameters
    ----------
    n : int
        The number of units.
    dgp : {1, 2, 3, 4}
        The data-generating process. Models that are linear in `x1` to `x4` are correct for both the propensity score
        and the outcome (1), for the outcome only (2), for the propensity score only (3), or for neither (4).
    seed : int
        The seed of the random draws.

    Returns
    -------
    pandas.DataFrame
        Columns ``unit``, ``time``, ``cohort`` (0 if the unit's group never enables the policy), ``y``, ``eligible``,
        ``x1`` to ``x4``, and ``effect``: the true effect in that row.

    Examples
    --------
    >>> import didml
    >>> didml.simulate.triple_difference(100, dgp=2).shape
    (200, 10)
    """
    generator = start(n, seed)
    check_choice("dgp", dgp, (1, 2, 3, 4))
    hidden = generator.normal(size=(4, n))
    seen = _transformed(hidden)
    enabled, eligible = np.divmod(choose(list(_LOGITS @ (seen if dgp in (1, 3) else hidden)), generator), 2)
    trend = 210 + (_TRENDS[enabled].T * (seen if dgp in (1, 2) else hidden)).sum(axis=0)
    y = np.array([[1], [2]]) * trend + generator.normal(eligible * trend) + generator.normal(size=(2, n))
    return long_table(2 * enabled, y, np.zeros(n), {"eligible": eligible, **numbered(seen)})


def staggered_triple(n: int = 3000, *, periods: int = 4, cohorts: int = 3, seed: int = 0) -> pd.DataFrame:
    """Triple differences with staggered adoption, in the last `cohorts` periods.

    Trends differ by cohort, by eligibility and with four normal covariates, and the eligible share differs by
    cohort, so neither a difference in differences nor pooled comparison cohorts will do. The effect e periods
    after adoption is (e + 1)(1 + x1/2).

    Parameters
    ----------
    n : int
        The number of units.
    periods : int
        The number of periods, which must exceed `cohorts`.
    cohorts : int
        The number of cohorts that enable the policy.
    seed : int
        The seed of the random draws.

    Returns
    -------
    pandas.DataFrame
        Columns ``unit``, ``time``, ``cohort`` (0 if the unit's group never enables the policy), ``y``, ``eligible``,
        ``x1`` to ``x4``, and ``effect``: the true effect in that row.

    Examples
    --------
    >>> import didml
    >>> data = didml.simulate.staggered_triple(100)
    >>> bool(data.query("eligible == 0")["effect"].any())
    False
    """
    generator = start(n, seed)
    check_whole("cohorts", cohorts, 1)
    check_whole("periods", periods, cohorts + 1)
    x = generator.normal(size=(4, n))
    ranks = np.arange(cohorts + 1) / cohorts
    logits = [0.3 * rank * x[0] + q * (0.3 * x[1] + 0.6 * rank - 0.3) for rank in ranks for q in (0, 1)]
    group, eligible = np.divmod(choose(logits, generator), 2)
    cohort = np.where(group > 0, periods - cohorts + group, 0)
    trend = ranks[group] * (1 + x[0]) + eligible * (0.5 + x[1]) + x[2] + x[3] / 2
    true = exposure(cohort, periods) * eligible * (1 + x[0] / 2)
    y = np.arange(1, periods + 1)[:, None] * trend + generator.normal(group + eligible) + true
    return long_table(cohort, y + generator.normal(size=y.shape), true, {"eligible": eligible, **numbered(x)})


def nonlinear_triple(n: int = 5000, *, shape: str = "square", seed: int = 0) -> pd.DataFrame:
    """A triple difference in which linear models of both treatment and trends are wrong.

    As in `nonlinear`, a nonlinear index b of the covariates drives the trends. Here it does so more strongly for
    eligible units, and also raises their odds of being treated. The effect e periods after adoption is (e + 1)(1 +
    x2/2).

    Parameters
    ----------
    n : int
        The number of units.
    shape : {"square", "kink", "product"}
        The nonlinear index b: x1^2 - 4/3, 2|x1| - 2, or x1 x4.
    seed : int
        The seed of the random draws.

    Returns
    -------
    pandas.DataFrame
        Columns ``unit``, ``time``, ``cohort`` (0 if the unit's group never enables the policy), ``y``, ``eligible``,
        ``x1`` to ``x5``, and ``effect``: the true effect in that row.

    Examples
    --------
    >>> import didml
    >>> didml.simulate.nonlinear_triple(100).shape
    (400, 11)
    """
    generator = start(n, seed)
    check_choice("shape", shape, SHAPES)
    x = generator.uniform(-2, 2, (5, n))
    index = SHAPES[shape](x)
    group, eligible = np.divmod(choose([slope * index for slope in (0, 0, 0.2, 0.6, 0.1, 0.4)], generator), 2)
    cohort = np.array([0, 3, 4])[group]
    true = exposure(cohort, 4) * eligible * (1 + x[1] / 2)
    trend = (1 + eligible) * index + np.sin(x[2]) + group / 2 + eligible / 2
    y = np.arange(1, 5)[:, None] * trend + generator.normal(size=n) + true
    return long_table(cohort, y + generator.normal(size=y.shape), true, {"eligible": eligible, **numbered(x)})
