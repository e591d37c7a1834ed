"""The MLDID paper's designs, and harder ones."""

import numpy as np
import pandas as pd

from didml.errors import check_choice, check_whole
from didml.simulate.panel import choose, exposure, long_table, numbered, start

# The nonlinear indices. Each has mean zero, and no linear part, when the covariates are uniform on (-2, 2).
SHAPES = {
    "square": lambda x: x[0] ** 2 - 4 / 3,
    "kink": lambda x: 2 * np.abs(x[0]) - 2,
    "product": lambda x: x[0] * x[3],
}


def staggered(
    n: int = 2500,
    *,
    effect: str = "linear",
    selection: str = "none",
    confounding: str = "none",
    periods: int = 4,
    seed: int = 0,
) -> pd.DataFrame:
    """The design of Hatamyar, Kreif, Rocha and Huber (equations 22, 23 and 26).

    `x1` and `x2` are normal, `x3` and `x4` binary, and `x5` is a normal draw times the period. The effect
    e periods after adoption is (e + 1) tau.

    Parameters
    ----------
    n : int
        The number of units.
    effect : {"linear", "quadratic", "constant"}
        The form of tau: x1, (x2 + x3)^2, or 1.
    selection : {"none", "x1", "x2", "sum"}
        The index that makes later adoption more likely. "sum" is x1 + x2 + x3, and with "none" adoption is random.
    confounding : {"none", "level", "trend"}
        Whether that same index (x1 without selection) shifts the untreated outcome's level, or its trend.
    periods : int
        The number of periods. A cohort adopts in each of them but the first.
    seed : int
        The seed of the random draws.

    Returns
    -------
    pandas.DataFrame
        Columns ``unit``, ``time``, ``cohort`` (0 if never treated), ``y``, ``x1`` to ``x5``, and ``effect``: the
        true effect in that row, which is zero while the unit is untreated.

    Examples
    --------
    >>> import didml
    >>> data = didml.simulate.staggered(100, effect="constant")
    >>> data.query("cohort == 3").groupby("time")["effect"].mean().tolist()
    [0.0, 0.0, 1.0, 2.0]
    """
    generator = start(n, seed)
    check_whole("periods", periods, 2)
    time = np.arange(1, periods + 1)[:, None]
    x = [*generator.normal(size=(2, n)), *generator.integers(0, 2, (2, n)), generator.normal(size=n) * time]
    effects = {"linear": x[0], "quadratic": (x[1] + x[2]) ** 2, "constant": np.ones(n)}
    indices = {"none": x[0], "x1": x[0], "x2": x[1], "sum": x[0] + x[1] + x[2]}
    slopes = {"none": time * 0, "level": time**0, "trend": time}
    check_choice("effect", effect, effects)
    check_choice("selection", selection, indices)
    check_choice("confounding", confounding, slopes)
    cohorts = np.array([0, *range(2, periods + 1)])
    strength = 0 if selection == "none" else 0.5 / periods
    cohort = cohorts[choose([strength * g * indices[selection] for g in cohorts], generator)]
    true = exposure(cohort, periods) * effects[effect]
    y = time + generator.normal(cohort) + slopes[confounding] * indices[selection] + true
    return long_table(cohort, y + generator.normal(size=y.shape), true, numbered(x))


def nonlinear(n: int = 2500, *, shape: str = "square", effect: str = "linear", seed: int = 0) -> pd.DataFrame:
    """A panel in which linear models of both adoption and trends are wrong.

    Five covariates are uniform on (-2, 2). An index b raises the odds of adopting in period 3 or 4, and the
    untreated trend is b + sin(x3).

    Parameters
    ----------
    n : int
        The number of units.
    shape : {"square", "kink", "product"}
        The nonlinear index b: x1^2 - 4/3, 2|x1| - 2, or x1 x4.
    effect : {"linear", "constant"}
        The effect e periods after adoption is (e + 1)(1 + x2/2), or e + 1.
    seed : int
        The seed of the random draws.

    Returns
    -------
    pandas.DataFrame
        Columns ``unit``, ``time``, ``cohort`` (0 if never treated), ``y``, ``x1`` to ``x5``, and ``effect``: the
        true effect in that row, which is zero while the unit is untreated.

    Examples
    --------
    >>> import didml
    >>> didml.simulate.nonlinear(100, shape="kink").shape
    (400, 10)
    """
    generator = start(n, seed)
    check_choice("shape", shape, SHAPES)
    check_choice("effect", effect, ("linear", "constant"))
    x = generator.uniform(-2, 2, (5, n))
    index = SHAPES[shape](x)
    cohort = np.array([0, 3, 4])[choose([0 * index, 0.6 * index, 0.4 * index], generator)]
    true = exposure(cohort, 4) * (1 + x[1] / 2 if effect == "linear" else 1.0)
    y = np.arange(1, 5)[:, None] * (index + np.sin(x[2])) + generator.normal(size=n) + true
    return long_table(cohort, y + generator.normal(size=y.shape), true, numbered(x))


def cross_sections(n: int = 8000, *, shift: float = 0.25, seed: int = 0) -> pd.DataFrame:
    """Repeated cross-sections whose composition changes: `n` rows over four periods, with no unit ids.

    In the cohorts that adopt (in period 3 or 4), the mean of `x1` rises by `shift` each period. `x1` drives the
    outcome's level and trend, and the effect, which is (e + 1)(1 + x1/2).

    Parameters
    ----------
    n : int
        The number of rows, over all four periods.
    shift : float
        The rise in the mean of `x1` each period, in the cohorts that adopt. With 0, the composition is stable.
    seed : int
        The seed of the random draws.

    Returns
    -------
    pandas.DataFrame
        Columns ``time``, ``cohort`` (0 if never treated), ``y``, ``x1`` to ``x3``, and ``effect``: the
        true effect in that row, which is zero while the unit is untreated.

    Examples
    --------
    >>> import didml
    >>> didml.simulate.cross_sections(100).columns.tolist()
    ['time', 'cohort', 'y', 'x1', 'x2', 'x3', 'effect']
    """
    generator = start(n, seed)
    time, cohort = generator.integers(1, 5, n), generator.choice([0, 3, 4], n)
    x = [generator.normal(shift * (cohort > 0) * (time - 2)), generator.normal(size=n), generator.integers(0, 2, n)]
    true = exposure(cohort, 4)[time - 1, np.arange(n)] * (1 + x[0] / 2)
    y = time + cohort / 2 + x[0] * (1 + time / 2) + x[0] ** 2 / 2 + x[1] + true + generator.normal(size=n)
    return pd.DataFrame({"time": time, "cohort": cohort, "y": y, **numbered(x), "effect": true})


def many_cohorts(
    n: int = 600,
    *,
    effect: str = "shared",
    cohorts: int = 12,
    periods: int = 15,
    covariates: int = 5,
    triple: bool = False,
    seed: int = 0,
) -> pd.DataFrame:
    """A panel whose cohorts are each too small to estimate heterogeneous effects without pooling.

    The covariates are normal. About a fifth of the units never adopt; x1 + x2/2 makes adoption likelier, and in one
    of the last `cohorts` periods at random. The untreated trend is 0.3 (x1 - x2) a period.

    Parameters
    ----------
    n : int
        The number of units.
    effect : {"shared", "constant", "curved", "by_cohort", "by_period", "opposite", "alternating"}
        The effect e periods after adoption is (e + 1)(0.5 + z/4), and this chooses z:

        - "shared": x1, in every cohort and period;
        - "constant": zero;
        - "curved": x1^2 + x2 x3 - 1;
        - "by_cohort", "by_period": a covariate that changes from one cohort, or period, to the next;
        - "opposite", "alternating": x1, with a sign that alternates by cohort, or by period.
    cohorts : int
        The number of treated cohorts.
    periods : int
        The number of periods, which must exceed `cohorts`.
    covariates : int
        The number of covariates, at least 3.
    triple : bool
        Whether to make it a triple difference, with the column ``eligible``. Only the eligible, about half of the
        units, are treated, and trends differ by eligibility and by cohort.
    seed : int
        The seed of the random draws.

    Returns
    -------
    pandas.DataFrame
        Columns ``unit``, ``time``, ``cohort`` (0 if never treated), ``y``, ``x1``, ``x2``, ..., and ``effect``: the
        true effect in that row, which is zero while the unit is untreated.

    Examples
    --------
    >>> import didml
    >>> data = didml.simulate.many_cohorts(100, cohorts=3, periods=6)
    >>> sorted(data["cohort"].unique().tolist())
    [0, 4, 5, 6]
    """
    generator = start(n, seed)
    check_whole("cohorts", cohorts, 1)
    check_whole("periods", periods, cohorts + 1)
    check_whole("covariates", covariates, 3)
    x, time = generator.normal(size=(covariates, n)), np.arange(1, periods + 1)[:, None]
    adopts = choose([np.zeros(n), 1.5 + (x[0] + x[1] / 2) / 2], generator)
    cohort = adopts * generator.integers(periods - cohorts + 1, periods + 1, n)
    modifiers = {
        "shared": x[0],
        "constant": 0,
        "curved": x[0] ** 2 + x[1] * x[2] - 1,
        "by_cohort": x[cohort % covariates, np.arange(n)],
        "by_period": x[time[:, 0] % covariates],
        "opposite": x[0] * (-1) ** cohort,
        "alternating": x[0] * (-1) ** time,
    }
    check_choice("effect", effect, modifiers)
    true = exposure(cohort, periods) * (0.5 + modifiers[effect] / 4)
    trend, columns = 0.3 * (x[0] - x[1]), numbered(x)
    if triple:
        columns["eligible"] = eligible = choose([np.zeros(n), x[2] / 2], generator)
        true, trend = true * eligible, trend + 0.2 * eligible * x[1] + 0.1 * (cohort % 3)
    y = generator.normal(size=n) + time * trend + true
    return long_table(cohort, y + generator.normal(size=y.shape), true, columns)
