"""Refit a fit's rows in R, and compare every number."""

from collections.abc import Callable
from types import ModuleType

import numpy as np

from didml.compat.crosscheck import forest, group_time, learned, regression, saturated
from didml.compat.crosscheck.bridge import Answer, MissingR, Question, ask, why_unavailable
from didml.compat.crosscheck.report import CrossCheck, asymptotic_errors
from didml.errors import DataError
from didml.estimators.registry import names_with
from didml.results import parts
from didml.results.fit import Fit
from didml.results.guard import guarded
from didml.results.regression import RegressionFit
from didml.results.result import Result

__all__ = ["Answer", "CrossCheck", "MissingR", "Question", "ask", "check_with", "crosscheck", "why_unavailable"]
# By the name that an estimator's `Traits.crosscheck` gives.
_METHODS = {
    module.__name__.rpartition(".")[2]: module for module in (forest, group_time, learned, regression, saturated)
}


@guarded
def crosscheck(fit: Result) -> CrossCheck:
    """Refit the same rows with the same options in R, and compare every estimate and standard error.

    `att_gt` is checked against did, and `ddd` against triplediff; both against DRDID, cell by cell, where the
    package has no such option. R recomputes `mldid` and ``ddd(method="ml")`` from their own scores, and gives its
    linear estimates as information. `forest` is compared with grf; `imputation`, `sun_abraham` and `etwfe` with
    fixest; and `twfe` and `three_way_fe` with ``lm`` and sandwich. A fit with a bootstrap or with
    calibrated inference is compared by its asymptotic standard errors. A fit with ``base="efficient"`` is refused, as R
    has no equal: check the same fit with the universal base.

    Parameters
    ----------
    fit : Fit
        The result of one of those functions, or of their equivalents in `didml.r`.

    Returns
    -------
    CrossCheck
        With `ok`, the numbers side by side in `table`, R's `versions`, the `code` that ran, and `summary()`.

    Raises
    ------
    ImportError
        If R, rpy2 or an R package is missing. The message says what to install.

    Examples
    --------
    >>> import didml
    >>> data = didml.simulate.staggered(500, seed=1)
    >>> fit = didml.att_gt("y ~ x1", data, unit="unit", time="time", cohort="cohort")
    >>> try:
    ...     assert didml.crosscheck(fit).ok
    ... except ImportError as error:
    ...     assert "install" in str(error)
    """
    return check_with(fit, ask)


def check_with(fit: Result, source: Callable[[Question], Answer]) -> CrossCheck:
    """Cross-check against the answers of `source`, which is R or a recording of it."""
    method = _method_for(fit)
    assert isinstance(fit, Fit | RegressionFit)
    parts.data(fit).require_rows("crosscheck()")
    if parts.spec(fit).link == "log":
        raise DataError(
            'crosscheck() cannot check link="log", as the R packages that it runs estimate effects in levels. '
            'Cross-check the same fit with link="identity", or compare it with etwfe(family="poisson", scale="link").'
        )
    if parts.spec(fit).base == "efficient":
        raise DataError(
            'crosscheck() cannot check base="efficient": its weights are shrunk to keep the coverage in small cohorts, '
            'which no R package does. Cross-check the same fit with base="universal", whose cells it is built from.'
        )
    if parts.spec(fit).strata is not None:
        raise DataError(
            "crosscheck() cannot check strata=, which these R packages do not have. Cross-check a fit to one "
            "stratum's rows, or the same fit without strata."
        )
    if np.isnan(asymptotic_errors(parts.estimates(fit))).all():
        raise DataError("The fit has no estimate with a standard error, so there is nothing to check. See its notes.")
    question = method.question(fit)
    return method.compare(fit, question, source(question))


def _method_for(fit: Result) -> ModuleType:
    if isinstance(fit, Fit | RegressionFit) and (method := parts.spec(fit).traits.crosscheck):
        return _METHODS[method]
    if isinstance(fit, Result) and (package := parts.spec(fit).traits.r_package):
        raise DataError(
            f"crosscheck() cannot refit {parts.spec(fit).estimator}, as conda-forge has no build of its counterpart. "
            f"Compare it with R's {package} yourself."
        )
    *others, last = names_with(lambda traits: traits.crosscheck)
    raise DataError(
        f"crosscheck() takes the fit itself, from {', '.join(others)} or {last}, and checks its "
        f"aggregates too. It cannot check this {getattr(fit, 'call', type(fit).__name__)}."
    )
