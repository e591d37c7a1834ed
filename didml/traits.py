"""What shared code needs to know about an estimator, so that it never has to test the estimator's name."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Literal


@dataclass(frozen=True, kw_only=True)
class Traits:
    """An estimator's properties. The defaults suit one that reports ATT(g, t) from one fit to all the rows.

    Attributes
    ----------
    by_cohort
        Its rows are cells, ATT(g, t), rather than event times or one coefficient.
    cell_by_cell
        It estimates each cell from that cell's two periods alone; in a panel, from each unit's change in outcome.
    by_period
        With ``cluster=`` it needs only two periods' rows at a time, so its table may be larger than memory.
    triple
        It estimates triple differences, and needs ``eligible=``.
    learned
        It predicts conditional effects, so its fit keeps every column of the table for later analyses.
    sparse_factors
        Although learned, it takes factors with many levels as sparse columns.
    needs_untreated
        It compares only with untreated units, so periods without any are dropped.
    doses
        The treatment may switch off and take any value. That needs a panel, whose units may be groups of people.
    counts_periods
        Event time counts the periods since a unit's first change, rather than subtracting their values.
    pooled_regression
        Its rows are the coefficients of one fixed-effects regression that pools the cohorts.
    further_effects
        It absorbs the fixed effects and trends after a formula's ``|``.
    saturated
        It has cohort effects in place of unit effects, and a slope on each covariate in every cohort and period.
    proportional_errors
        Its errors grow with the outcome's level, so units with large outcomes count as heavily weighted.
    log_ratios
        Its effects are logs of ratios of means, which summaries also give as percent changes.
    separate_pretrends
        Its estimates before adoption come from the fit's ``pretrends()``.
    fits_earlier_periods
        It chooses its weights to fit a balanced panel's outcomes before adoption, so it has no estimates there.
    placebos
        What its rows before adoption measure, for the summary of `compare`.
    no_common_base
        If its event times share no base period or scale, the message with which sensitivity analysis refuses them.
    compared
        When `compare` runs it without being asked by name.
    crosscheck
        The module of ``compat/crosscheck`` that refits it in R, if there is one.
    r_package
        Without such a module: the R package that a user can compare it with.
    """

    by_cohort: bool = True
    cell_by_cell: bool = False
    by_period: bool = False
    triple: bool = False
    learned: bool = False
    sparse_factors: bool = False
    needs_untreated: bool = True
    doses: bool = False
    counts_periods: bool = False
    pooled_regression: bool = False
    further_effects: bool = False
    saturated: bool = False
    proportional_errors: bool = False
    log_ratios: bool = False
    separate_pretrends: bool = False
    fits_earlier_periods: bool = False
    placebos: str = "gaps from the reference period"
    no_common_base: str = ""
    compared: Literal["always", "with covariates", "never"] = "always"
    crosscheck: str = ""
    r_package: str = ""

    @property
    def decomposable(self) -> bool:
        """Whether Goodman-Bacon's decomposition applies to it."""
        return self.pooled_regression and not self.triple


# A saved fit holds only its estimator's name, and the layers below `estimators/` cannot import the registry.
# So the registry enters each estimator here on import.
DECLARED: dict[str, Callable[[Mapping[str, Any]], Traits]] = {}


def traits_of(estimator: str, settings: Mapping[str, Any]) -> Traits:
    """A registered estimator's traits under these arguments. A call such as `compare` gets the defaults."""
    return DECLARED[estimator](settings) if estimator in DECLARED else Traits()
