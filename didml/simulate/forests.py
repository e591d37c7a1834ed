"""The two designs of Kattenberg, Scheer and Thiel (2023), "Causal forests with fixed effects"."""

import numpy as np
import pandas as pd
from scipy.special import expit

from didml._types import Floats, Ints

# As in the paper. Only the first two affect treatment or the outcome.
_COVARIATES = 10


def forest_single_event(n: int = 1500, *, unit_effects: float = 5, trend: float = 5, seed: int = 0) -> pd.DataFrame:
    """Four periods, with about half of the units treated from the third (the paper's equation 24).

    Ten covariates and the errors are uniform on (-1, 1). The log odds of treatment are ``x1 - x2``, and the effect at
    event time ``e`` is ``5 (e + 1) max(x1, 0)``. The paper omits the 5, which its mean effect of 1.84 implies.

    Parameters
    ----------
    n : int
        The number of units.
    unit_effects : float
        The size of the unit effects, which are higher for the treated (the paper's kappa).
    trend : float
        How far every outcome falls in each period (the paper's lambda).
    seed : int
        The seed of the random draws.

    Returns
    -------
    pandas.DataFrame
        Columns ``unit``, ``time``, ``cohort`` (0 if never treated), ``y``, ``x1`` to ``x10``, and ``effect``: the
        true effect in that row, zero while the unit is untreated.

    Examples
    --------
    >>> import didml
    >>> didml.simulate.forest_single_event(100).shape
    (400, 15)
    """
    rng = np.random.default_rng(seed)
    x = rng.uniform(-1, 1, (n, _COVARIATES))
    cohort = np.where(rng.random(n) < expit(x[:, 0] - x[:, 1]), 3, 0)
    return _panel(x, cohort, np.ones(n, dtype=int), np.full(n, 5.0), unit_effects, trend, rng)


def forest_staggered(n: int = 1500, *, unit_effects: float = 5, trend: float = 5, seed: int = 0) -> pd.DataFrame:
    """Two events, in periods 3 and 7, each seen for two periods before and two after (the paper's equation 25).

    Each event treats a unit with log odds ``x1 - x2``. Units that both would treat are discarded, and those that
    neither treats are seen around one of them at random. The effect at event time ``e`` is ``10 (e + 1) max(x1, 0)``
    for the first event and twice that for the second. The paper omits the 10, which its mean effect of 4.24 implies.

    Parameters
    ----------
    n : int
        The number of units.
    unit_effects : float
        The size of the unit effects, which are higher for the treated (the paper's kappa).
    trend : float
        How far every outcome falls in each period (the paper's lambda).
    seed : int
        The seed of the random draws.

    Returns
    -------
    pandas.DataFrame
        The columns of `forest_single_event`.

    Examples
    --------
    >>> import didml
    >>> sorted(didml.simulate.forest_staggered(100)["cohort"].unique().tolist())
    [0, 3, 7]
    """
    rng = np.random.default_rng(seed)
    x, events = np.empty((0, _COVARIATES)), np.empty((0, 2), dtype=bool)
    while len(x) < n:
        drawn = rng.uniform(-1, 1, (n, _COVARIATES))
        treated = rng.random((n, 2)) < expit(drawn[:, [0]] - drawn[:, [1]])
        kept = ~treated.all(axis=1)
        x, events = np.vstack([x, drawn[kept]])[:n], np.vstack([events, treated[kept]])[:n]
    second = np.where(events.any(axis=1), events[:, 1], rng.random(n) < 0.5)
    return _panel(x, events @ np.array([3, 7]), 1 + 4 * second, 10.0 * (1 + second), unit_effects, trend, rng)


def _panel(
    x: Floats, cohort: Ints, first: Ints, slope: Floats, unit_effects: float, trend: float, rng: np.random.Generator
) -> pd.DataFrame:
    """A panel of four periods for each unit, starting in its period `first`."""
    level = unit_effects * ((cohort > 0) + rng.uniform(-1, 1, len(x))) + x[:, 0] ** 2 + x[:, 1] ** 2
    unit = np.repeat(np.arange(len(x)), 4)
    time = first[unit] + np.tile(np.arange(4), len(x))
    exposure = np.maximum(time - cohort[unit] + 1, 0) * (cohort[unit] > 0)
    effect = slope[unit] * np.maximum(x[unit, 0], 0) * exposure
    y = level[unit] - trend * time + effect + rng.uniform(-1, 1, len(unit))
    covariates = {f"x{j + 1}": x[unit, j] for j in range(_COVARIATES)}
    return pd.DataFrame(
        {"unit": unit + 1, "time": time, "cohort": cohort[unit], "y": y, **covariates, "effect": effect}
    )
