"""The functions of R's HonestDiD package."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from didml._types import Floats
from didml.compat import honest
from didml.compat.r import arguments
from didml.compat.r.argument_help import with_shared_arguments
from didml.compat.r.named import Fields, Frame
from didml.compat.r.results import Aggregated
from didml.errors import DataError, check_choice, check_whole, examples, warn
from didml.report import canvas
from didml.results import parts
from didml.results.guard import guarded

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PARALLEL = "deviation from parallel trends"
# HonestDiD's default bounds end at a 95% upper confidence limit for M, whatever alpha is, and at 2 for Mbar.
_GRID_ALPHA, _LARGEST_MBAR = 0.05, 2


@arguments.names_checked
@with_shared_arguments
def createSensitivityResults(
    betahat: Any,
    sigma: Any,
    numPrePeriods: int,
    numPostPeriods: int,
    method: str | None = None,
    Mvec: Any = None,
    l_vec: Any = None,
    monotonicityDirection: None = None,
    biasDirection: None = None,
    alpha: float = 0.05,
    parallel: bool = False,
    seed: int = 0,
) -> pd.DataFrame:
    """Robust intervals when the slope of the gap in trends changes by at most M in each period.

    Parameters
    ----------
    method : {"FLCI"}, optional
        Only R's default, the fixed-length confidence interval, is supported.
    Mvec : array-like, optional
        The bounds M. By default, ten from 0 to the upper confidence limit of the largest change in slope before the
        reference period.
    seed : int
        Has no effect: nothing is simulated.

    Returns
    -------
    pandas.DataFrame
        With `lb`, `ub`, `method`, `Delta` and `M`.

    Examples
    --------
    >>> import didml, numpy as np
    >>> table = didml.r.createSensitivityResults([0.02, -0.01, 0.3], 0.0004 * np.eye(3), 2, 1, Mvec=[0, 0.1])
    >>> bool((table["lb"] > 0).all())
    True
    """
    _check_defaults("smoothness", method, monotonicityDirection, biasDirection)
    study = _coefficients(betahat, sigma, numPrePeriods, numPostPeriods, l_vec)
    if Mvec is None:
        top = study.largest_curvature(_GRID_ALPHA) if study.n_before > 1 else np.sqrt(abs(study.covariance[0, 0]))
        Mvec = np.linspace(0, top, honest.N_BOUNDS)
    return _intervals(study, "smoothness", "M", Mvec, alpha)


@arguments.names_checked
@with_shared_arguments
def createSensitivityResults_relativeMagnitudes(
    betahat: Any,
    sigma: Any,
    numPrePeriods: int,
    numPostPeriods: int,
    bound: str = _PARALLEL,
    method: str = "C-LF",
    Mbarvec: Any = None,
    l_vec: Any = None,
    monotonicityDirection: None = None,
    biasDirection: None = None,
    alpha: float = 0.05,
    gridPoints: int = 1000,
    grid_ub: float | None = None,
    grid_lb: float | None = None,
    parallel: bool = False,
    seed: int = 0,
) -> pd.DataFrame:
    """Robust intervals when the gap in trends moves by at most Mbar times its largest move before the reference.

    Parameters
    ----------
    bound : {"deviation from parallel trends"}
        What is bounded. Only R's default is supported.
    method : {"C-LF"}
        Only R's default, the hybrid of the conditional and least favourable tests, is supported.
    Mbarvec : array-like, optional
        The bounds Mbar. By default, ten from 0 to 2.
    gridPoints, grid_ub, grid_lb : optional
        Have no effect. The intervals' end points are solved for, so no grid rounds or truncates them.
    seed : int
        Has no effect: nothing is simulated.

    Returns
    -------
    pandas.DataFrame
        With `lb`, `ub`, `method`, `Delta` and `Mbar`.

    Examples
    --------
    >>> import didml, numpy as np
    >>> len(didml.r.createSensitivityResults_relativeMagnitudes([0.02, -0.01, 0.3], 0.0004 * np.eye(3), 2, 1))
    10
    """
    _check_defaults("magnitude", method, monotonicityDirection, biasDirection)
    if bound != _PARALLEL:
        raise DataError(f"bound={bound!r} is not supported. Leave it out, or use createSensitivityResults.")
    study = _coefficients(betahat, sigma, numPrePeriods, numPostPeriods, l_vec)
    if grid_lb is not None or grid_ub is not None:
        warn("grid_lb and grid_ub are not used. R cuts its intervals off at them, so these may be wider.")
    bounds = np.linspace(0, _LARGEST_MBAR, honest.N_BOUNDS) if Mbarvec is None else Mbarvec
    return _intervals(study, "magnitude", "Mbar", bounds, alpha)


@arguments.names_checked
@with_shared_arguments
def constructOriginalCS(
    betahat: Any, sigma: Any, numPrePeriods: int, numPostPeriods: int, l_vec: Any = None, alpha: float = 0.05
) -> pd.DataFrame:
    """The target parameter's usual confidence interval, which assumes parallel trends.

    Returns
    -------
    pandas.DataFrame
        One row, with the interval's ends `lb` and `ub`, `method` and `Delta`.

    Examples
    --------
    >>> import didml
    >>> didml.r.constructOriginalCS([0, 3], [[1, 0], [0, 1]], 1, 1)["lb"].round(2).tolist()
    [1.04]
    """
    study = _coefficients(betahat, sigma, numPrePeriods, numPostPeriods, l_vec)
    low, high = study.original(arguments.level_of("alpha", alpha))
    return Frame([{"lb": low, "ub": high, "method": "Original", "Delta": None}])


def basisVector(index: int = 1, size: int = 1) -> Floats:
    """An `l_vec` that picks one period, counted from 1 as in R.

    Parameters
    ----------
    index : int
        The period after the reference that gets all the weight, counted from 1.
    size : int
        The number of periods after the reference.

    Returns
    -------
    numpy.ndarray
        `size` weights: one at `index`, and zero elsewhere.

    Examples
    --------
    >>> import didml
    >>> didml.r.basisVector(2, 3).tolist()
    [0.0, 1.0, 0.0]
    """
    check_whole("index", index, 1)
    check_whole("size", size, index)
    return 1.0 * (np.arange(1, size + 1) == index)


@guarded
def honest_did(es: Aggregated, e: int = 0, type: str = "smoothness", gridPoints: int = 100, **options: Any) -> Fields:
    """Robust intervals for one event time of ``aggte(type="dynamic")``, from its analytic covariance.

    Parameters
    ----------
    es : Result
        The result of ``aggte(type="dynamic")``, from a fit with ``base_period="universal"``.
    e : int
        The event time whose effect is the target.
    type : {"smoothness", "relative_magnitude"}
        The restriction on violations of parallel trends: that of `createSensitivityResults`, or that of
        `createSensitivityResults_relativeMagnitudes`.
    gridPoints : int
        Has no effect: no grid is used.
    **options
        Passed on to that function, such as `Mvec`, `Mbarvec` or `alpha`.

    Returns
    -------
    dict
        `robust_ci`, `orig_ci` and `type`, also as attributes.

    Examples
    --------
    >>> import didml
    >>> data = didml.simulate.staggered(500, seed=1)
    >>> out = didml.r.att_gt("y", "time", "unit", "cohort", data=data, base_period="universal")
    >>> es = didml.r.aggte(out, type="dynamic")
    >>> didml.r.honest_did(es, type="relative_magnitude", Mbarvec=[0.5, 1]).robust_ci["Mbar"].tolist()
    [0.5, 1.0]
    """
    check_choice("type", type, ("smoothness", "relative_magnitude"))
    events, values, covariance, n_before = _event_study(es)
    if not np.isscalar(e) or e not in events[n_before:]:
        raise DataError(f"e={e!r} is not an event time after the reference. Use {examples(events[n_before:], 30)}.")
    if "l_vec" in options:
        raise DataError("honest_did takes one event time as e=. For l_vec=, call createSensitivityResults.")
    study = values, covariance, n_before, len(events) - n_before
    weights = 1.0 * (events[n_before:] == e)
    robust = createSensitivityResults if type == "smoothness" else createSensitivityResults_relativeMagnitudes
    intervals = robust(*study, l_vec=weights, **options)
    return Fields(robust_ci=intervals, orig_ci=constructOriginalCS(*study, l_vec=weights), type=type)


def _event_study(es: Aggregated) -> tuple[Floats, Floats, Floats, int]:
    """The event times, estimates and covariance without the reference, and how many lie before it."""
    if not isinstance(es, Aggregated) or es.type != "dynamic":
        raise DataError('es must be the result of aggte(type="dynamic"). A native event study has sensitivity().')
    spec, events = parts.spec(es), parts.keys(es)["event"].to_numpy()
    if spec.base != "universal":
        raise DataError('honest_did needs levels around one reference period. Fit with base_period="universal".')
    reference = -1 - spec.anticipation
    kept = events != reference
    if (np.diff(np.union1d(events, [reference])) != 1).any():
        raise DataError("honest_did needs consecutive event times. Use es.sensitivity(), which allows for gaps.")
    if not events[0] < reference < events[-1]:
        raise DataError(f"honest_did needs event times before and after {reference}. Widen min_e and max_e.")
    if spec.cluster:
        warn(f"R's honest_did ignores clustervars. These intervals are clustered by {spec.cluster}, so they differ.")
    if spec.anticipation:
        warn(f"R's honest_did ignores anticipation. Here the reference is event time {reference}, the fit's base.")
    estimates = parts.estimates(es).with_sampling(bootstrap=0).take(kept)
    return events[kept], estimates.values, estimates.covariance(), int((events < reference).sum())


def createSensitivityPlot(robustResults: pd.DataFrame, originalResults: pd.DataFrame) -> "Figure":
    """Plot the original confidence interval beside the robust ones, under either restriction.

    Parameters
    ----------
    robustResults : pandas.DataFrame
        The result of `createSensitivityResults` or `createSensitivityResults_relativeMagnitudes`.
    originalResults : pandas.DataFrame
        The result of `constructOriginalCS`.

    Returns
    -------
    matplotlib.figure.Figure
        Its ``savefig`` takes the place of ``ggsave``.

    Examples
    --------
    >>> import didml, numpy as np
    >>> study = [0.02, -0.01, 0.3], 0.0004 * np.eye(3), 2, 1
    >>> robust, original = didml.r.createSensitivityResults(*study), didml.r.constructOriginalCS(*study)
    >>> didml.r.createSensitivityPlot(robust, original).axes[0].get_xlabel()
    'M'
    """
    name = next((name for name in ("M", "Mbar") if name in getattr(robustResults, "columns", ())), None)
    if name is None or "lb" not in getattr(originalResults, "columns", ()):
        raise DataError("Pass the tables of createSensitivityResults and constructOriginalCS, in that order.")
    ax, bounds = canvas.axes(None), robustResults[name].to_numpy()
    left = bounds.min() - canvas.step(bounds)
    for places, rows, colour in (([left], originalResults, canvas.RED), (bounds, robustResults, canvas.BLUE)):
        ax.vlines(places, rows["lb"], rows["ub"], colour, linewidth=2.6, label=rows["method"].iloc[0])
    shown = np.sort(bounds)[:: -(-len(bounds) // 6)]
    ax.set_xticks([left, *shown], ["Original", *(f"{bound:.3g}" for bound in shown)])
    canvas.rule(ax)
    canvas.name_axes(ax, "Sensitivity to parallel trends", name, "Confidence interval")
    canvas.legend(ax)
    return ax.figure.figure


def _check_defaults(restriction: str, method: Any, *directions: Any) -> None:
    default = honest.NAMES[restriction][0]
    if method is not None and method != default:
        raise DataError(
            f"method={method!r} is not supported. Leave it out for {default!r}, which the authors recommend."
        )
    if any(direction is not None for direction in directions):
        raise DataError("monotonicityDirection and biasDirection are not supported. Leave them out.")


def _coefficients(betahat: Any, sigma: Any, n_before: int, n_after: int, weights: Any) -> honest.Coefficients:
    check_whole("numPrePeriods", n_before, 1)
    check_whole("numPostPeriods", n_after, 1)
    return honest.Coefficients.of(betahat, sigma, n_before, n_after, weights)


def _intervals(study: honest.Coefficients, restriction: str, name: str, given: Any, alpha: float) -> Frame:
    bounds = honest.numbers(given, f"The bounds in {name}vec").ravel()
    result = study.sensitivity(restriction, bounds, arguments.level_of("alpha", alpha))
    ends = result.tidy().set_index("bound").loc[bounds].to_numpy()
    method, delta = honest.NAMES[restriction]
    return Frame({"lb": ends[:, 0], "ub": ends[:, 1], "method": method, "Delta": delta, name: bounds})
