"""A fit that also knows who gained."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
import pandas as pd

from didml._types import Floats
from didml.data.columns import sort_order
from didml.data.formula.stored import own_terms, rebuilt_encoder
from didml.data.formula.terms import Encoder, Terms
from didml.data.table import Table
from didml.errors import DataError, Note, NoteCode, Notes, check_choice, check_whole, count, examples, plain
from didml.estimators.cellwise.cell_result import Scores
from didml.events import event_window, match_event
from didml.heterogeneity import clan, curve, regressions, sorted_effects
from didml.heterogeneity.by_event import analyse
from didml.heterogeneity.cell_scores import MAX_LEVELS, AnalysisRows, CellScores
from didml.heterogeneity.extrapolation import extrapolate
from didml.heterogeneity.groups import Bins, groupings
from didml.heterogeneity.policy import check_settings, learn_policy
from didml.heterogeneity.ranks import with_later_ranks
from didml.heterogeneity.support import check_overlap, check_range
from didml.learners.trainers import Model
from didml.report import heterogeneity_plots
from didml.results.curve import Curve
from didml.results.extrapolation import Extrapolation
from didml.results.fit import Fit, method_call
from didml.results.new_units import NewUnits
from didml.results.paths import EventPaths
from didml.results.policy import Policy
from didml.results.ranked import Classification, Ranked
from didml.results.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_R = TypeVar("_R", bound=Result)
# A column in a formula's code, as it stands or as a factor.
_COLUMN = re.compile(r"_v\d+_|C\(_v\d+_(,.*)?\)")
_DESCRIPTIVE = Note(
    "This regression of fitted CATTs is descriptive: its standard errors ignore that the CATTs were estimated. "
    'For tests, use on="score".',
    NoteCode.DESCRIPTIVE,
)
NOTHING_LEARNED = (
    "Nothing was learned about who gained: no model predicts held-out units better than one effect for each cell, so "
    "any ranking is random. This does not show that effects are equal. blp(), subgroups() and curve() need no ranking."
)
_CLAN_CAUTION = (
    "A difference appears whenever the ranking uses a column, whether or not effects really differ. "
    "Read it together with the GATES test."
)


def _window(evidence: CellScores, min_event: float | None, max_event: float | None) -> dict[str, float | None]:
    """The window's part of a call, which leaves out None. So no lower limit is shown as the first event time."""
    first = float(evidence.events.min()) if min_event is None else min_event
    return {"min_event": first or None, "max_event": max_event}


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class LearnedFit(Fit):
    """A fit with conditional effects (CATTs) and scores for each treated unit.

    The analyses of heterogeneity use the cells from adoption on, unless `min_event` asks for placebos. They take any
    column of the data, at the cell's earlier period in a panel. Pooled, they allow each event time its own mean;
    ``by="event"`` separates them.
    """

    _table: Table
    _encoder: Encoder | None
    _scores: dict[int, Scores]
    _models: dict[int, Model] | None

    def catt(self) -> pd.DataFrame:
        """One row for each treated unit and estimated period, with its out-of-fold `catt` and its robust `score`.

        A cell's scores average to its effect. Rows before adoption (``event < 0``) are placebo estimates.
        """
        return self._weighted_catt().drop(columns="weight")

    def _weighted_catt(self) -> pd.DataFrame:
        if not self._scores:
            raise DataError("No cell has an estimate, so there are no CATTs. See the status column.")
        data, cells = self._data, self._scores.values()
        units = np.concatenate([data.unit[cell.rows[cell.treated]] for cell in cells])
        table = self._keys.iloc[np.repeat(list(self._scores), [cell.treated.stop for cell in cells])]
        table = table.drop(columns="term").reset_index(drop=True)
        table.insert(0, "unit", data.unit_ids[units])
        table["catt"] = np.concatenate([cell.catt[cell.treated] for cell in cells])
        table["score"] = np.concatenate([cell.treated_scores() for cell in cells])
        table["weight"] = np.concatenate([cell.signed_weight[cell.treated] for cell in cells])
        if any(cell.catt_error is not None for cell in cells):
            errors = [np.full(len(cell.catt), np.nan) if cell.catt_error is None else cell.catt_error for cell in cells]
            table["std_error"] = np.concatenate(
                [error[cell.treated] for error, cell in zip(errors, cells, strict=True)]
            )
        rank = np.argsort(sort_order(data.unit_ids))
        return table.iloc[np.argsort(rank[units], kind="stable")].reset_index(drop=True)

    def predict(self, newdata: Any, event: float = 0) -> Floats:
        """The dynamic CATT: the effect `event` periods after adoption, at the covariates in each row of `newdata`.

        It averages the cohorts' CATT functions, weighted by their treated units. Rows with missing values get NaN.
        A warning names the columns in which `newdata` leaves the treated units' range.
        """
        notes = Notes()
        evidence, new = self._new_units(newdata, event, None, notes)
        predictions = np.full(len(new.complete), np.nan)
        if new.n_incomplete:
            notes.warn(f"No prediction for {count(new.n_incomplete, 'row')} with missing or infinite covariates.")
        if new.complete.any():
            each = [self._model(cell).predict(new.covariates) for cell in evidence.cells]
            masses = self._effects.mass[[self._row(cell) for cell in evidence.cells]]
            predictions[new.complete] = np.average(each, axis=0, weights=masses)
        notes.publish()
        return predictions

    def extrapolate(self, newdata: Any, event: float = 0, weights: Any = None) -> Extrapolation:
        """The mean effect that treatment would have on other units, with a doubly robust interval.

        It assumes that the CATT carries over: that they would respond as treated units with their covariates did.
        A warning names the columns in which they leave the treated units' range. Like the treated, they count as a
        sample, so the interval allows for the spread of their effects.

        Parameters
        ----------
        newdata : table or path
            One row for each new unit, with the fit's covariates as they are before treatment.
        event : number
            The time since adoption.
        weights : str or array, optional
            A column of `newdata`, or a number for each of its rows. The fit's own weights are not assumed.

        Returns
        -------
        Extrapolation
            `overall` is the effect on the new units. The rows also have that on the treated, and the difference.

        Examples
        --------
        >>> import didml
        >>> data = didml.simulate.staggered(800)
        >>> fit = didml.mldid("y ~ x1 + x2", data, unit="unit", time="time", cohort="cohort")
        >>> others = data.query("cohort == 0 and time == 1 and 0.5 < x1 < 2")
        >>> round(fit.extrapolate(others).overall.estimate)
        1
        """
        notes = Notes()
        evidence, new = self._new_units(newdata, event, weights, notes)
        if not new.weight.any():
            raise DataError(
                "newdata has no row with all of the fit's covariates and a weight above zero. Fill them in."
            )
        if new.n_incomplete:
            notes.warn(f"Left out {count(new.n_incomplete, 'row')} of newdata with missing or infinite values.")
        if not self._data.covariate_names:
            notes.warn("The fit has no covariates, so the new units get the treated units' average effect.")
        predicted = np.array([self._model(cell).predict(new.covariates) for cell in evidence.cells])
        finding = extrapolate(evidence, notes, new.covariates, new.weight, predicted)
        weighted = "" if weights is None else f", weights={repr(weights) if isinstance(weights, str) else 'weights'}"
        title = f"Effect on new units at event time {plain(float(evidence.events[0]))}"
        call = f"extrapolate(newdata, event={event!r}{weighted})"
        return self._found(Extrapolation, "extrapolation", title, call, finding, notes)

    def policy(self, formula: str | None = None, *, better: str, cost: float = 0.0, depth: int = 2) -> Policy:
        """A shallow rule for whom to treat, and what it gains.

        A random half of the units, or of the clusters, chooses the tree with the highest doubly robust net benefit
        (Athey and Wager 2021). The other half measures it. Effects are those on the treated, from adoption on.

        Parameters
        ----------
        formula : str, optional
            The columns that the rule may split on, such as ``"~ x1 + C(region)"``. By default, the fit's.
        better : {"higher", "lower"}
            Which direction of the outcome is a gain.
        cost : float
            That of treating one unit for one period, in units of the outcome.
        depth : int
            The most splits on the way to a leaf, up to 4. Up to 2, the search is exhaustive.

        Returns
        -------
        Policy
            A row for each leaf, with its effect, `share` and `treat`. `overall` is the gain per unit over treating
            everybody, and `over_nobody` that over treating nobody. `tests` asks whether both are positive, which
            takes heterogeneity. `assign` applies the rule.

        Examples
        --------
        >>> import didml, pandas as pd
        >>> data = didml.simulate.staggered(800)
        >>> fit = didml.mldid("y ~ x1 + x2", data, unit="unit", time="time", cohort="cohort")
        >>> fit.policy(better="higher", depth=1).assign(pd.DataFrame({"x1": [-2, 2]})).tolist()
        [False, True]
        """
        check_settings(better, cost, depth)
        evidence, notes = self._evidence(), Notes()
        terms = self._covariates() if formula is None else evidence.terms(formula, "policy()")
        if formula is not None and (made := [code for code in terms.factor_codes if not _COLUMN.fullmatch(code)]):
            notes.warn(
                f"A rule splits on the columns themselves, not on {examples(map(terms.restore, made), 8)}. To split "
                "on a new variable, add it to the data and fit again."
            )
        rule = learn_policy(evidence, notes, evidence.complete_variables(terms, notes), better, float(cost), depth)
        call = method_call("policy", *([] if formula is None else [formula]), better=better, cost=cost, depth=depth)
        more: dict[str, Any] = {
            "better": better,
            "cost": float(cost),
            "_leaves": rule.leaves,
            "_over_nobody": rule.over_nobody,
        }
        return self._found(Policy, "policy", "Whom to treat", call, rule.finding, notes, **more)

    def blp(
        self,
        formula: str | None = None,
        on: str = "score",
        by: str | None = None,
        min_event: float | None = 0,
        max_event: float | None = None,
    ) -> Result:
        """The best linear predictor of the effect on the treated.

        Parameters
        ----------
        formula : str, optional
            Such as ``"~ x1 + C(region)"``. By default, the fit's covariates.
        on : {"score", "catt"}
            The scores give valid tests. Regressing the fitted CATTs is descriptive.
        by : {None, "event"}
        min_event, max_event : number, optional
            The window of event times. Those before adoption give placebo slopes, and first in `tests` a joint test
            that they are zero. They are never pooled with effects: without `by`, they get rows of their own.
        """
        check_choice("on", on, ("score", "catt"))
        evidence, notes = self._evidence(window=(min_event, max_event)), Notes([_DESCRIPTIVE] if on == "catt" else [])
        terms = self._covariates() if formula is None else evidence.terms(formula, "blp()")
        matrix, names = evidence.design(terms, notes)
        evidence = check_overlap(evidence, matrix, names, notes)
        finding = analyse(
            evidence, by, partial(regressions.best_linear_predictor, notes=notes, matrix=matrix, names=names, on=on)
        )
        title = "Best linear predictor" + (" of the fitted CATTs (descriptive)" if on == "catt" else "")
        call = method_call("blp", formula, on=on, by=by, **_window(evidence, min_event, max_event))
        return self._found(EventPaths if by else Result, "blp", title, call, finding, notes)

    def gates(
        self, groups: int = 5, by: str | None = None, min_event: float | None = 0, max_event: float | None = None
    ) -> Result:
        """Effects by quantile of the CATT within each cell, from `G1` (lowest) up, and the highest less the lowest.

        `tests` asks whether they are all equal, against effects that rise from `G1` up.

        Parameters
        ----------
        groups : int
        by : {None, "event"}
            By event time, the plot is an event study for each group.
        min_event, max_event : number, optional
            As in `blp`. Before adoption, units are grouped by their mean rank from adoption on, so that each group
            has its own placebos.
        """
        check_whole("groups", groups, 2)
        evidence, notes = self._evidence(groups, (min_event, max_event)), Notes()
        if (evidence.events < 0).any():
            later = self._evidence(window=(0, max_event if (evidence.events >= 0).any() else None))
            evidence = with_later_ranks(
                evidence, later, lambda cell, rows: self._model(cell).predict(self._data.covariates_of(rows))
            )
        finding = analyse(evidence, by, partial(sorted_effects.gates, notes=notes, groups=groups))
        call = method_call("gates", groups=groups, by=by, **_window(evidence, min_event, max_event))
        title = "Effects by quantile of the CATT (GATES)"
        return self._found(EventPaths if by else Result, "gates", title, call, finding, notes, ranked=True)

    def clan(
        self,
        columns: Sequence[str],
        groups: int = 4,
        on: str = "catt",
        by: str | None = None,
        better: str | None = None,
    ) -> Classification:
        """Each column's mean among the treated units with the highest effects, less that among those with the lowest.

        Parameters
        ----------
        columns : list of str
            A factor gives a row for each level.
        groups : int
            The number of quantile groups, whose ends are compared.
        on : {"catt", "score"}
            What ranks the units, within each cell.
        by : {None, "event"}
        better : {None, "higher", "lower"}
            Which direction of the outcome is a gain. With it, the difference is those who gain most (`mean_high`)
            less those who gain least (`mean_low`).
        """
        check_whole("groups", groups, 2)
        check_choice("on", on, ("catt", "score"))
        columns = [columns] if isinstance(columns, str) else list(columns)
        evidence, notes = self._evidence(groups).oriented(better), Notes([_CLAN_CAUTION])
        matrix, names = clan.characteristics(evidence, columns, notes)
        finding = analyse(
            evidence, by, partial(clan.clan, notes=notes, matrix=matrix, names=names, groups=groups, on=on)
        )
        call = method_call("clan", columns, groups=groups, on=on, by=by, better=better)
        ranking = "predicted effect" if on == "catt" else "score"
        title = "Those who gain most less those who gain least" if better else f"Highest less lowest {ranking}"
        more = {"better": better, "_profile": clan.decile_profile(evidence, matrix, names, on)}
        return self._found(Classification, "clan", f"{title} (CLAN)", call, finding, notes, on == "catt", **more)

    def rate(self, weighting: str = "autoc", by: str | None = None, better: str | None = None) -> Ranked:
        """The TOC curve: how far the effect on the units with the highest CATTs is above the average.

        Parameters
        ----------
        weighting : {"autoc", "qini"}
            `overall` is the area under the curve, plain or weighted by the share treated.
        by : {None, "event"}
        better : {None, "higher", "lower"}
            Which direction of the outcome is a gain. With it, the curve starts with those predicted to gain most,
            and is above zero if they do.
        """
        check_choice("weighting", weighting, ("autoc", "qini"))
        evidence, notes, name = self._evidence().oriented(better), Notes(), "AUTOC" if weighting == "autoc" else "Qini"
        finding = analyse(evidence, by, partial(sorted_effects.rate, notes=notes, weighting=weighting), name)
        call = method_call("rate", weighting=weighting, by=by, better=better)
        title = f"Targeting curve (TOC) and its area ({name})"
        return self._found(Ranked, "rate", title, call, finding, notes, ranked=True, better=better)

    def subgroups(
        self,
        column: str | Sequence[str],
        adjust: str = "holm",
        by: str | None = None,
        min_event: float | None = 0,
        max_event: float | None = None,
        bins: Bins = None,
    ) -> Result:
        """The effect for each value of a column, with a test that they are equal in `tests`.

        Parameters
        ----------
        column : str or list of str
            Each column of a list divides the units anew, and has its own test. The rows then have the key `column`.
        adjust : {"holm", "bonferroni", "sidak", "fdr_bh", "fdr_by", "none"}
            How `p_adjusted` corrects the p-values, for all rows as one family.
        by : {None, "event"}
        min_event, max_event : number, optional
            As in `blp`. They give placebo groups.
        bins : int, list of numbers, or a dict of those by column, optional
            Cuts numeric columns: into so many quantile groups of the treated, or at these edges. A range includes
            its upper edge, and the outer ranges are open, so that no unit is left out.
        """
        check_choice("adjust", adjust, regressions.ADJUSTMENTS)
        single = isinstance(column, str)
        given = list(column) if isinstance(column, list | tuple | pd.Index | np.ndarray) else [column]
        if not given or not all(isinstance(name, str) for name in given):
            raise DataError(f"subgroups() takes the name of one column, or a list of names, not {column!r}.")
        columns = list(dict.fromkeys(map(str, given)))
        evidence, notes = self._evidence(window=(min_event, max_event)), Notes()
        groups = groupings(evidence, columns, bins, not single, notes)
        names = [each.column for each in groups for _ in each.labels]
        evidence = check_overlap(evidence, np.vstack([each.matrix for each in groups]), names, notes)
        if single:
            analysis = partial(regressions.subgroup_effects, matrix=groups[0].matrix, labels=groups[0].labels)
        else:
            analysis = partial(regressions.subgroup_family, groupings=groups)
        finding = regressions.with_adjustment(analyse(evidence, by, partial(analysis, notes=notes)), adjust)
        window = _window(evidence, min_event, max_event)
        call = method_call("subgroups", column if single else columns, adjust=adjust, by=by, **window, bins=bins)
        title = f"Effects by {self._table.labels.get(columns[0], columns[0]) if len(columns) == 1 else 'subgroup'}"
        return self._found(EventPaths if by else Result, "subgroups", title, call, finding, notes)

    def curve(
        self, column: str, by: str | None = None, min_event: float | None = 0, max_event: float | None = None
    ) -> Curve:
        """The effect as a smooth function of one numeric column, keyed by `value`, with a uniform band.

        It is a cubic spline in the scores, over the middle 95% of the treated units' values. `tests` asks whether it
        is flat. `min_event` and `max_event` are as in `blp`, and give placebo curves.
        """
        if not isinstance(column, str):
            raise DataError(f"curve() takes the name of one column, not {column!r}.")
        evidence, notes = self._evidence(window=(min_event, max_event)), Notes()
        if (values := evidence.numbers(column, "curve()", notes)) is None:
            raise DataError(f"Column {column!r} is a factor, and a curve needs numbers. Use subgroups().")
        splines = curve.Splines.of(evidence, column, values)
        evidence = check_overlap(evidence, values[None], [column], notes)
        finding = analyse(evidence, by, partial(curve.curve, notes=notes, splines=splines))
        call = method_call("curve", column, by=by, **_window(evidence, min_event, max_event))
        title = f"Effect by {self._table.labels.get(column, column)}"
        edges, shares = curve.distribution(evidence, splines)
        return self._found(Curve, "curve", title, call, finding, notes, column=column, _edges=edges, _shares=shares)

    def plot(self, ax: "Axes | None" = None, kind: str = "cells") -> "Axes":
        """Draw the group-time effects, or the CATTs.

        Parameters
        ----------
        ax : matplotlib Axes, optional
        kind : {"cells", "histogram", "distribution", "calendar", "paths"}
            The CATTs from adoption on as one "histogram" with their mean, their "distribution" at each event time,
            or that in each "calendar" period; or each unit's "paths" over event time.
        """
        check_choice("kind", kind, ("cells", "histogram", "distribution", "calendar", "paths"))
        if kind == "cells":
            return super().plot(ax)
        if kind != "paths":
            return heterogeneity_plots.distribution(self._view(), self._weighted_catt(), kind, ax)
        bases = self._keys.loc[self._effects.reference, ["cohort", "event"]]
        return heterogeneity_plots.paths(self._view(), self.catt(), bases, ax)

    def _conclusions(self) -> list[str]:
        unlearned = self._data.covariate_names and self._nothing_learned()
        return super()._conclusions() + ([NOTHING_LEARNED] if unlearned else [])

    def _covariates(self) -> Terms:
        return own_terms(self._encoder, self._about.spec.formula, self._table.names)

    def _row(self, cell: Scores) -> int:
        return next(row for row, scores in self._scores.items() if scores is cell)

    def _model(self, cell: Scores) -> Model:
        if self._models is None:
            raise DataError(
                "This fit was loaded from a file that holds no models (scikit-learn's are not saved, nor were forests "
                "in format 1), so it cannot predict. Use catt() for the units in the data, or fit it again."
            )
        return self._models[self._row(cell)]

    def _new_units(self, newdata: Any, event: float, weights: Any, notes: Notes) -> tuple[CellScores, NewUnits]:
        """The cells at one event time, and `newdata` checked against their treated units."""
        known = self._effects.event[list(self._scores)]
        if (at := match_event("event", event, known)) not in known:
            raise DataError(
                f"event={event!r} has no estimate. The event times are {examples(np.unique(known).tolist(), 30)}."
            )
        evidence = self._evidence(window=(at, at))
        self._model(evidence.cells[0])
        encoder = self._encoder or rebuilt_encoder(self._about.spec.formula, self._table, self._data)
        new = NewUnits.read(newdata, encoder, weights)
        if new.weight.any():
            treated = evidence.variables(encoder.terms, evidence.treated_rows())
            check_range(treated, new.variables[new.weight > 0], notes)
        return evidence, new

    def _nothing_learned(self) -> bool:
        """Whether no cell from adoption on can rank its units."""
        events = self._effects.event
        spreads = [np.ptp(cell.ranking) for row, cell in self._scores.items() if events[row] >= 0]
        return bool(spreads) and not any(spreads)

    def _evidence(self, groups: int = 1, window: tuple[float | None, float | None] = (0, None)) -> CellScores:
        events = self._effects.event
        inside = event_window(events, *window)
        rows = [row for row in self._scores if inside[row]]
        if not rows:
            known = np.unique(events[list(self._scores)]).tolist()
            where = "from adoption on" if window == (0, None) else "between min_event and max_event"
            raise DataError(
                f"No cell {where} has an estimate, so there is nothing to analyse. See the status column."
                + (f" There are estimates at event times {examples(known, 30)}." if known else "")
            )
        if groups > MAX_LEVELS:
            raise DataError(f"groups={groups} is more than the limit of {MAX_LEVELS}. Use fewer groups.")
        cells, anticipation = tuple(self._scores[row] for row in rows), self._about.spec.anticipation
        return CellScores(self._data, self._table, self._estimates.sampling, cells, events[rows], anticipation)

    def _found(
        self,
        result_type: type[_R],
        kind: str,
        title: str,
        call: str,
        finding: AnalysisRows,
        notes: Notes,
        ranked: bool = False,
        **more: Any,
    ) -> _R:
        """`ranked` says that the finding rests on the order of the CATTs."""
        if ranked and self._nothing_learned():
            more["_withheld"] = NOTHING_LEARNED
        return result_type(
            **self._origin(call, notes.publish()),
            kind=kind,
            title=title,
            tests=finding.tests,
            _keys=finding.keys,
            _estimates=finding.estimates,
            _extras=finding.extras,
            _overall=finding.overall,
            **more,
        )
