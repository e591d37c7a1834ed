"""The pieces that the simulated designs share."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from scipy import special

from didml._types import Floats, Ints
from didml.errors import check_whole


def start(n: int, seed: int) -> np.random.Generator:
    """Check the arguments that every design takes, and return the random generator."""
    check_whole("n", n, 1)
    check_whole("seed", seed, 0)
    return np.random.default_rng(seed)


def choose(logits: Sequence[Floats], generator: np.random.Generator) -> Ints:
    """Draw each unit's category from a multinomial logit."""
    cumulative = special.softmax(np.array(logits), axis=0).cumsum(axis=0)
    return (generator.random(cumulative.shape[1]) > cumulative[:-1]).sum(axis=0)


def exposure(cohort: Ints, periods: int) -> Ints:
    """By period and unit: how many periods the unit has been treated, counting this one."""
    return np.where(cohort > 0, np.maximum(np.arange(1, periods + 1)[:, None] - cohort + 1, 0), 0)


def long_table(cohort: Ints, y: Floats, effect: Floats, columns: Mapping[str, np.ndarray]) -> pd.DataFrame:
    """One row for each unit and period, from arrays that are by unit, or by period and unit."""
    periods, n = y.shape
    keys = {"unit": np.arange(1, n + 1), "time": np.arange(1, periods + 1)[:, None], "cohort": cohort}
    values = {**keys, "y": y, **columns, "effect": effect}
    return pd.DataFrame({name: np.broadcast_to(value, y.shape).T.ravel() for name, value in values.items()})


def numbered(covariates: Sequence[np.ndarray] | np.ndarray) -> dict[str, np.ndarray]:
    """The covariates under the names x1, x2, ..."""
    return {f"x{at}": values for at, values in enumerate(covariates, 1)}
