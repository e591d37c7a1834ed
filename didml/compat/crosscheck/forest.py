"""Causal forests beside grf's on the same cells."""

from dataclasses import replace

import numpy as np
import pandas as pd

from didml._types import Floats, Ints
from didml.compat.crosscheck import group_time
from didml.compat.crosscheck.bridge import Answer, Question
from didml.compat.crosscheck.report import CrossCheck, Limits, judge, report_on
from didml.compat.crosscheck.rows import Calendar, long_table, unit_numbers
from didml.estimators.cellwise.loop import score_cells
from didml.estimators.forest import estimator_for
from didml.results import parts
from didml.results.forest import ForestFit

_AVERAGES = Limits(
    2,
    0.5,
    "Forests are random, and grf learns the nuisance functions with forests where didml uses penalised regression. "
    "Average effects must lie within 2 standard errors of grf's, and their standard errors within a factor of 2. "
    "grf has no aggregates, so they come from its cells by the R code in .code.",
)
_CATTS = Limits(
    1.5,
    0.5,
    'A row of kind "catt" holds the mean CATT and the root mean square standard error of a cell\'s treated units, '
    "whom .catts lists. The two sets of CATTs must lie within 1.5 standard errors of each other, in root mean square. "
    "Plain forests' standard errors must also agree within a factor of 2. Cells too small for a forest of their own "
    "have no such row.",
)
_REFINED = (
    "grf has no counterpart of didml's pooling, local regression or allowance for bias, so the CATTs are checked in "
    'two steps. Rows of kind "plain" compare like with like: the estimator of the paper, fitted again, and grf. In '
    'rows of kind "catt", grf starts from the CATTs of the fit, and adds the effect that it still finds.'
)
_UNBALANCED = (
    "grf takes one row for each unit, so it gets only the earlier periods that all of a cell's units have. didml's "
    "forest uses every unit's own, so on this unbalanced panel the CATTs can differ by more."
)
_NO_COUNTERPART = 'grf has no counterpart of method="mrcf", so its CATTs are not compared; the average effects are.'


def question(fit: ForestFit) -> Question:
    data, estimator = parts.data(fit), estimator_for(parts.spec(fit))
    calendar, numbers = Calendar.of(data), unit_numbers(data)
    keys, reported = group_time.cell_keys(fit, calendar), _reported(fit)
    options = group_time.design_options(fit, calendar) | {
        "forest": estimator.method,
        "trees": estimator.growth.trees,
        "min_leaf": estimator.growth.min_leaf,
        "seed": estimator.growth.seed % 2**31,
        "refined": bool(estimator.local_linear or estimator.pool),
        "catts": {keys[row]: catt[np.argsort(numbers[_treated(fit, row)])] for row, (catt, _) in reported.items()},
    }
    return Question(("averages", "cells", "grf"), ("grf",), long_table(data, calendar), options)


def compare(fit: ForestFit, asked: Question, answer: Answer) -> CrossCheck:
    data, method = parts.data(fit), asked.options["forest"]
    theirs = answer.table("effects").drop(list(asked.options["missing"]), errors="ignore")
    table = judge(group_time.didml_numbers(fit, Calendar.of(data)), theirs, _AVERAGES, data.outcome)
    notes, catts = [_AVERAGES.text, *([_NO_COUNTERPART] if method == "mrcf" else [])], None
    if reported := _reported(fit):
        refined = asked.options["refined"]
        catts = _beside(fit, reported, answer, "revised" if refined else "plain")
        rows = _rows("catt", catts, alike=not refined)
        if refined:
            rows += _rows("plain", _beside(fit, _plain(fit, list(reported)), answer, "plain"), alike=True)
        table = pd.concat([table, pd.DataFrame(rows)], ignore_index=True)
        notes += [_CATTS.text, *([_REFINED] if refined else [])]
        notes += [_UNBALANCED] if method == "cffe" and not data.balanced else []
    return replace(report_on(fit, "grf", table, asked, answer, notes), catts=catts)


def _treated(fit: ForestFit, row: int) -> Ints:
    scores = parts.scores(fit)[row]
    return parts.data(fit).unit[scores.rows[scores.treated]]


def _reported(fit: ForestFit) -> dict[int, tuple[Floats, Floats]]:
    """By row, the treated units' CATTs and standard errors in the cells that have a forest of their own."""
    # Imported here because it loads numba.
    from didml.estimators.cellwise.forest_pooling import fewest_clusters

    data, found = parts.data(fit), {}
    for row, scores in parts.scores(fit).items() if parts.spec(fit).settings["method"] != "mrcf" else ():
        units, treated = data.unit[scores.rows], np.arange(len(scores.rows)) < scores.treated.stop
        grows = parts.effects(fit).event[row] >= 0 and np.ptp(data.covariates_of(scores.rows), axis=1).any()
        if grows and fewest_clusters(treated, units if data.cluster is None else data.cluster[units]):
            error = np.full(len(units), np.nan) if scores.catt_error is None else scores.catt_error
            found[row] = scores.catt[treated], error[treated]
    return found


def _plain(fit: ForestFit, rows: list[int]) -> dict[int, tuple[Floats, Floats]]:
    """The same from the paper's estimator."""
    from didml.estimators.cellwise.forest import ForestCellResult

    spec, row_of = parts.spec(fit), {parts.cells(fit)[row]: row for row in rows}
    estimator, found = replace(estimator_for(spec), local_linear=False, pool=False, progress=False), {}
    for result in score_cells(parts.data(fit), list(row_of), estimator, spec.n_jobs, False):
        if isinstance(result, ForestCellResult) and result.scores is not None:
            treated = result.scores.treated
            found[row_of[result.cell]] = result.catts.effect[treated], np.sqrt(result.catts.variance[treated])
    return dict(sorted(found.items()))


def _beside(fit: ForestFit, ours: dict[int, tuple[Floats, Floats]], answer: Answer, name: str) -> pd.DataFrame:
    """Each treated unit's numbers beside those in one of R's tables."""
    data = parts.data(fit)
    keys, numbers, cells = group_time.cell_keys(fit, Calendar.of(data)), unit_numbers(data), []
    grf = pd.DataFrame(answer.tables.get(name), columns=["key", "id", "estimate", "std_error"]).set_index("key")
    for row, (catt, std_error) in ours.items():
        units = _treated(fit, row)
        theirs = grf[grf.index == keys[row]].astype(float).set_index("id").reindex(numbers[units])
        columns = {
            "term": parts.keys(fit)["term"].iloc[row],
            "unit": data.unit_ids[units],
            "catt": catt,
            "r_catt": theirs["estimate"].to_numpy(),
            "std_error": std_error,
            "r_std_error": theirs["std_error"].to_numpy(),
        }
        cells.append(pd.DataFrame(columns).iloc[np.argsort(numbers[units])])
    return pd.concat(cells, ignore_index=True)


def _rows(kind: str, catts: pd.DataFrame, alike: bool) -> list[dict[str, object]]:
    """A row for each cell. Standard errors are compared only between forests that are `alike`."""
    return [{"kind": kind, "term": term, **_row(cell, alike)} for term, cell in catts.groupby("term", sort=False)]


def _row(cell: pd.DataFrame, alike: bool) -> dict[str, object]:
    def size(values: pd.Series) -> float:
        return float(np.sqrt((values**2).mean()))

    ours, theirs = size(cell["std_error"]), size(cell["r_std_error"])
    scale = max(ours, theirs)
    estimate_gap, error_gap = size(cell["catt"] - cell["r_catt"]) / scale, abs(ours - theirs) / scale
    within = estimate_gap <= _CATTS.estimate and (error_gap <= _CATTS.std_error or not alike)
    varies = alike and min(cell["catt"].nunique(), cell["r_catt"].nunique()) > 1
    return {
        "estimate": cell["catt"].mean(),
        "r_estimate": cell["r_catt"].mean(),
        "std_error": ours,
        "r_std_error": theirs,
        "estimate_gap": estimate_gap,
        "std_error_gap": error_gap if alike else np.nan,
        "status": "unchecked" if cell["r_catt"].isna().all() else "agrees" if within else "differs",
        "reason": "",
        "correlation": cell["catt"].corr(cell["r_catt"]) if varies else np.nan,
    }
