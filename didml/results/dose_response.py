"""A fit with a continuous dose, and its curves."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from didml._types import Floats
from didml.errors import DataError, Notes, check_choice
from didml.estimators.dose_response.basis import DoseBasis
from didml.estimators.dose_response.curves import MeanCurve
from didml.inference.estimates import Estimates
from didml.inference.wald import WaldTest, wald_test
from didml.report import dose_plots
from didml.results.base import method_call
from didml.results.docstrings import filled_from
from didml.results.fit import Fit
from didml.results.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# By default a curve has this many rows, or one for each distinct dose if there are no more than that.
_POINTS = 20
# The default rows leave out this share of the units at each end, where a spline is least reliable.
_TAIL = 0.1
_HISTOGRAM_BINS = 30
_TITLES = {"effect": "Effect by dose", "slope": "Slope of the effect by dose", "placebo": "Placebo effect by dose"}
_GUIDES = {
    "effect": "Each row is the effect of a dose on the units that received it. Units with other doses may respond "
    "differently. The overall effect averages each cohort's cells equally, and then the cohorts by their size.",
    "slope": "The overall slope is the mean derivative at the treated units' own doses.",
    "placebo": "The same curve for the periods before adoption, measured from the base period. A curve away from zero "
    "is evidence against parallel trends, and one that is not flat against parallel trends between doses.",
}
_STRONG_PARALLEL_TRENDS = (
    "The slope is the causal effect of a higher dose only if trends are also parallel between doses: units with "
    "different doses would have changed alike under the same dose. Otherwise it includes selection on gains."
)
_documented = filled_from(
    {
        "example": """
            Examples
            --------
            >>> import didml
            >>> data = didml.simulate.staggered(800).assign(dose=lambda data: 1 + data["unit"] % 40 / 10)
            >>> fit = didml.dose_response("y ~ 1", data, unit="unit", time="time", cohort="cohort", dose="dose")
        """
    }
)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class DoseCurve(Result):
    """The result of `response`, keyed by `dose`."""

    _curve: str
    _edges: Floats
    _shares: Floats
    _discrete: bool

    @_documented
    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the curve and its band above the distribution of the treated units' doses.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw. By default, a new figure.

        {example}
        >>> fit.response().plot().get_xlabel()
        'dose'
        """
        return dose_plots.dose_curve(self._view(), self._curve, self._edges, self._shares, self._discrete, ax)

    def _shown(self, labelled: bool = False) -> pd.DataFrame:
        return super()._shown().drop(columns="term", errors="ignore")

    def _guide(self) -> str:
        return _GUIDES[self._curve]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class DoseFit(Fit):
    """Group-time effects of any dose against none. `response` gives the effects by dose."""

    _basis: DoseBasis
    _doses: Floats
    _effect: MeanCurve | None
    _placebo: MeanCurve | None

    @_documented
    def response(self, kind: str = "effect", at: Any = None) -> DoseCurve:
        """The effect as a function of the dose, with a uniform band.

        Each cohort's cells are averaged equally, and then the cohorts by their size.

        Parameters
        ----------
        kind : {"effect", "slope", "placebo"}
            The effect of each dose on the units that received it; that curve's derivative; or the same curve from
            the periods before adoption.
        at : number or numbers, optional
            The doses, within the range of the treated units'. By default, 20 evenly spaced ones between the 10th and
            the 90th percentile, or each distinct dose if there are no more than 20.

        Returns
        -------
        DoseCurve
            A `Result` keyed by `dose`. Its `overall` is the mean over the treated units' own doses. For the effect and
            the placebo, `tests` holds the test that the curve is flat.

        {example}
        >>> fit.response(at=[2, 3]).tidy()["dose"].tolist()
        [2.0, 3.0]
        """
        check_choice("kind", kind, _TITLES)
        curve, basis, notes = self._mean_curve(kind), self._basis, Notes()
        doses, discrete = self._rows(at)
        coefficients = curve.slope if kind == "slope" else curve.level
        if coefficients is None or not (curve.slope or basis.saturated):
            raise DataError(
                f"No cohort has enough different doses for {'a slope' if kind == 'slope' else 'a curve'}, which takes "
                'three units and two doses within a cohort. aggregate("cohort") gives each cohort\'s effect.'
            )
        weights = (basis.slopes if kind == "slope" else basis.values)(doses).T
        if kind == "slope":
            notes.add(_STRONG_PARALLEL_TRENDS)
        low, high = curve.common_range
        if not basis.saturated and (doses.min() < low or doses.max() > high):
            where = f"Outside the doses from {low:.4g} to {high:.4g}" if low <= high else "At every dose"
            notes.add(f"{where}, the curves of some cohorts are extrapolated beyond their own doses.")
        counts, edges = np.histogram(self._doses, _bars(np.unique(self._doses)) if discrete else _HISTOGRAM_BINS)
        return DoseCurve(
            **self._origin(method_call("response", kind, at=None if at is None else doses.tolist()), notes.publish()),
            kind="dose",
            title=_TITLES[kind],
            tests=() if kind == "slope" or curve.slope is None else (_test_flat(curve.slope),),
            _keys=pd.DataFrame({"dose": doses, "term": _terms(doses)}),
            _estimates=coefficients.combine(np.pad(weights, ((0, 0), (0, 1)))),
            _overall=coefficients.take([basis.size]),
            _curve=kind,
            _edges=edges,
            _shares=counts / counts.sum(),
            _discrete=discrete,
        )

    def _mean_curve(self, kind: str) -> MeanCurve:
        if (curve := self._placebo if kind == "placebo" else self._effect) is not None:
            return curve
        if kind == "placebo":
            raise DataError("No cell before adoption has an estimate. A placebo curve needs two untreated periods.")
        raise DataError("No cell from adoption on has an estimate and a known dose. See the fit's `status` and notes.")

    def _rows(self, at: Any) -> tuple[Floats, bool]:
        """The doses at which to evaluate a curve, and whether the treated have only a few."""
        distinct = np.unique(self._doses)
        discrete = len(distinct) <= _POINTS
        if at is None and discrete:
            return distinct, True
        if at is None:
            low, high = np.quantile(self._doses, [_TAIL, 1 - _TAIL])
            if low == high:
                low, high = distinct[0], distinct[-1]
            return np.linspace(low, high, _POINTS), False
        try:
            doses = np.asarray(at, dtype=float)
        except (TypeError, ValueError):
            doses = np.empty(0)
        if not doses.size or doses.ndim > 1 or not ((distinct[0] <= doses) & (doses <= distinct[-1])).all():
            raise DataError(
                f"at= takes numbers within the treated units' doses, which run from {distinct[0]:.6g} to "
                f"{distinct[-1]:.6g}. The curve is not identified beyond them."
            )
        return pd.unique(doses.ravel()), discrete


def _test_flat(coefficients: Estimates) -> WaldTest:
    """A curve is flat if its coefficients are equal, as the basis functions sum to one."""
    size = len(coefficients.values) - 1
    return wald_test(coefficients.combine(np.diff(np.eye(size, size + 1), axis=0)), "Test that the curve is flat")


def _bars(doses: Floats) -> Floats:
    """The edges of a narrow bin around each of a few doses."""
    half = (np.diff(doses).min() if len(doses) > 1 else doses[0]) / 8
    return np.unique(doses[:, None] + [-half, half])


def _terms(doses: Floats) -> list[str]:
    """Each dose with four digits, or with all of them if two would look alike."""
    short = [f"dose {dose:.4g}" for dose in doses]
    return short if len(set(short)) == len(short) else [f"dose {dose!r}" for dose in doses.tolist()]
