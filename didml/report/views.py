"""The plain values that results hand over to be shown."""

from dataclasses import dataclass

import pandas as pd

from didml._types import Floats, Ints, Mask
from didml.inference.estimates import Interval
from didml.options import Spec


@dataclass(frozen=True, eq=False, kw_only=True)
class View:
    """One result.

    Attributes
    ----------
    table
        The tidy table. That of estimates also has `lone`, for the rows that rest on one or two clusters.
    name, outcome
        The estimator and the outcome, in words.
    facts
        Settings and sample counts, as pairs of a heading and its text.
    labels
        Variable labels, by column name.
    further_effects
        A regression's fixed effects after the formula's bar, each as the columns that make it.
    p_values
        Those of the result's joint tests.
    better
        Which direction of the outcome is a gain, in results that rank units by their gain.
    """

    kind: str
    title: str
    call: str
    notes: tuple[str, ...]
    table: pd.DataFrame
    spec: Spec
    name: str
    outcome: str
    n_rows: int
    n_units: int
    facts: tuple[tuple[str, str], ...]
    labels: dict[str, str]
    overall: Interval | None = None
    overall_lone: bool = False
    p_values: tuple[float, ...] = ()
    n_clusters: int = 0
    calibrated: bool = False
    better: str | None = None
    further_effects: tuple[tuple[str, ...], ...] = ()


@dataclass(frozen=True, eq=False)
class Comparability:
    """How alike the treated and comparison units are, in each comparison that a fit made.

    Attributes
    ----------
    histograms
        For each comparison with a propensity score, the shares of both groups in equal bins of it.
    highest_score
        NaN where no comparison has a propensity score.
    balance
        The standardised differences `before` and `after` weighting, with each `covariate` in words.
    """

    n_comparisons: int
    histograms: list[Floats]
    highest_score: float
    balance: pd.DataFrame


@dataclass(frozen=True, eq=False, kw_only=True)
class Adoption:
    """The groups of a design over time. A group is a cohort or, in triple differences, its eligible or other units.

    Attributes
    ----------
    counts, means, treated
        By group and period: the rows in use, their mean outcome, and whether they are treated.
    cohort, eligible, sizes
        By group: its index into `adopting`, which is past the end for the never treated; its eligibility; its units.
    adopting, times
        The first treated period of each cohort that has one, and every period.
    period, outcome
        What the periods and the outcome are called.
    """

    counts: Ints
    means: Floats
    treated: Mask
    cohort: Ints
    eligible: Mask | None
    sizes: list[int]
    adopting: pd.Index
    times: pd.Index
    period: str
    outcome: str
