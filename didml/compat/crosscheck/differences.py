"""The known differences between didml and R's packages, and the rows that each can touch."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from didml._types import Mask
from didml.compat.crosscheck.report import NUMBERS
from didml.estimators.cellwise.triple import usable_cohorts
from didml.results import parts
from didml.results.fit import Fit

_ERRORS = ("std_error",)
Rule = Callable[[str, Mask], bool]


@dataclass(frozen=True)
class Difference:
    """It can move `numbers` in the rows for which ``applies(key, the cells behind the row)`` holds."""

    name: str
    text: str
    applies: Rule
    numbers: tuple[str, ...] = NUMBERS


def through(cells: Mask) -> Rule:
    """The rule for a difference in some cells, which passes on to the aggregates that use them."""
    return lambda key, behind: bool((behind & cells).any())


def of_drdid(fit: Fit, method: str) -> list[Difference]:
    """The differences of DRDID's estimators, which did and triplediff share."""
    if parts.data(fit).paired or not parts.data(fit).covariate_names or method not in ("dr", "dr_imp"):
        return []
    if method == "dr":
        name = "sign"
        text = (
            "In doubly robust cross-sections, one term of R's influence function has the wrong sign, which moves "
            "standard errors by a few percent. didml's is the exact derivative of the estimate. The adjusted standard "
            "errors are DRDID's with that sign corrected."
        )
    else:
        name = "nuisances"
        text = (
            "For the improved estimator on cross-sections, DRDID leaves out the error of the fitted models, which "
            "vanishes in large samples if the composition is stable. didml's influence function is the exact "
            "derivative of the estimate. The adjusted standard errors are DRDID's with those terms added."
        )
    # A triple difference weighs its comparison cohorts by their influence functions, so its estimates move too.
    combined = np.array(
        [parts.data(fit).eligible is not None and len(cell.comparison) > 1 for cell in parts.cells(fit)]
    )
    estimated = ~parts.effects(fit).reference
    return [Difference(name, text, through(estimated), _ERRORS), Difference(name, text, through(estimated & combined))]


def of_triplediff(fit: Fit) -> list[Difference]:
    data, cells, effects = parts.data(fit), parts.cells(fit), parts.effects(fit)
    estimated, sizes = ~effects.reference, np.array([len(cell.comparison) for cell in cells])
    combined = estimated & (sizes > 1)
    partial = (sizes + 1 < len(data.cohort_ranges)) | (not data.balanced)
    varying = data.paired and not (data.covariates_fixed and data.weights_fixed)

    def several_cohorts(key: str, behind: Mask) -> bool:
        return len(set(effects.cohort[behind])) > 1

    return [
        Difference(
            "cohort weights",
            "triplediff weighs a cohort by all its units, and didml by the eligible ones, who are the treated. In "
            "the overall effect by cohort, it also misstates the sampling error of those weights. The adjusted "
            "aggregates weigh R's cells in didml's way; didml.r.agg_ddd weighs didml's in R's way.",
            several_cohorts,
        ),
        Difference(
            "not yet treated",
            "Where a cell combines several comparison cohorts and leaves some units out, triplediff fills the "
            "influence function of those units with repeats of the others'. Its standard errors are then too small, "
            "and its weights on the comparison cohorts, and so its estimates, move a little. The adjusted numbers "
            "combine DRDID's comparisons with each cohort.",
            through(combined & partial),
        ),
        Difference(
            "n - 1",
            "With two periods, and in cells that combine comparison cohorts, triplediff divides the variance by "
            "n - 1 where didml and did divide by n.",
            lambda key, behind: bool(
                (behind & (estimated if len(data.periods) == 2 else combined & key.startswith("cell"))).any()
            ),
            _ERRORS,
        ),
        Difference(
            "earlier period",
            "Before adoption and with a universal base, triplediff takes covariates and weights from the base "
            "period. didml, like did, takes them from the earlier of the cell's two periods.",
            through(np.array([varying and cell.time < cell.base for cell in cells])),
        ),
        Difference(
            "small cohort",
            "didml leaves out a comparison cohort with fewer than three eligible or ineligible units if there are "
            "others, as its variance cannot set a weight. So do the adjusted numbers.",
            through(estimated & np.array([bool(usable_cohorts(data, cell)[1]) for cell in cells])),
        ),
    ]


def declined_cells(fit: Fit) -> Mask:
    """The cells that have no estimate and say why. Any other missing value is a fault."""
    return ~parts.effects(fit).known & (parts.status(fit) != "ok")


def of_missing_cells(fit: Fit, in_r: Mask) -> list[Difference]:
    """Cells that only one side estimates. `in_r` tells which of the fit's cells have numbers in R."""
    known, status, declined = parts.effects(fit).known, parts.status(fit), declined_cells(fit) & in_r
    return [
        Difference(
            "missing in R",
            "The package gives no number for some cells that didml estimates, as it does with collinear covariates, "
            "a propensity score above 0.999 or a tiny standard error. The adjusted numbers are DRDID's, without "
            "collinear covariates.",
            through(known & ~in_r),
        ),
        Difference(
            "missing in didml",
            f"R has a number for cells that didml does not estimate ({'; '.join(dict.fromkeys(status[declined]))}). "
            "The adjusted aggregates leave those cells out.",
            through(declined),
        ),
    ]
