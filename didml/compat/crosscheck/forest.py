"""Causal forests beside grf's on the same cells."""

from dataclasses import replace

import numpy as np
import pandas as pd

from didml.compat.crosscheck import group_time
from didml.compat.crosscheck.bridge import Answer, Question
from didml.compat.crosscheck.report import CrossCheck, Limits, judge
from didml.compat.crosscheck.rows import Calendar, long_table, unit_numbers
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
    "whom .catts lists. The two forests' CATTs must lie within 1.5 standard errors of each other, in root mean "
    "square, and their standard errors within a factor of 2.",
)
_REFINED = (
    "For the local linear refinement, grf's forest also gets the comparison units' trend removed, its covariates "
    "screened and a linear correction, with fixed penalties where didml tunes them. That correction takes no "
    "sampling weights."
)
_UNBALANCED = (
    "grf takes one row for each unit, so it gets only the earlier periods that all of a cell's units have. didml's "
    "forest uses every unit's own, so on this unbalanced panel the CATTs can differ by more."
)
_NO_COUNTERPART = 'grf has no counterpart of method="mrcf", so its CATTs are not compared; the average effects are.'


def question(fit: ForestFit) -> Question:
    own, calendar = fit._about.spec.own, Calendar.of(fit._data)
    keys = group_time.cell_keys(fit, calendar)
    options = group_time.design_options(fit, calendar) | {
        "forest": own["method"],
        "local_linear": bool(own["local_linear"]),
        "trees": int(own["trees"]),
        "min_leaf": int(own["min_leaf"]),
        "seed": int(fit._about.spec.seed) % 2**31,
        "with_catts": tuple(keys[row] for row in _rows_with_forests(fit)),
    }
    return Question(("cells", "grf"), ("grf",), long_table(fit._data, calendar), options)


def compare(fit: ForestFit, asked: Question, answer: Answer) -> CrossCheck:
    calendar, own = Calendar.of(fit._data), fit._about.spec.own
    theirs = answer.table("effects").drop(list(asked.options["missing"]), errors="ignore")
    table = judge(group_time.own_numbers(fit, calendar), theirs, _AVERAGES, fit._data.outcome)
    notes, catts = [_AVERAGES.text, *([_NO_COUNTERPART] if own["method"] == "mrcf" else [])], None
    if asked.options["with_catts"]:
        catts = _catts(fit, calendar, answer)
        rows = [_catt_row(str(term), cell) for term, cell in catts.groupby("term", sort=False)]
        table = pd.concat([table, pd.DataFrame(rows)], ignore_index=True)
        notes += [_CATTS.text, *([_REFINED] if own["local_linear"] else [])]
        notes += [_UNBALANCED] if own["method"] == "cffe" and not fit._data.balanced else []
    return replace(CrossCheck.of(fit, "grf", table, asked, answer, notes), catts=catts)


def _rows_with_forests(fit: ForestFit) -> list[int]:
    """The cells whose CATTs vary. In the others, they are the cell's average effect."""
    if fit._about.spec.own["method"] == "mrcf":
        return []
    return [row for row, scores in fit._scores.items() if np.ptp(scores.catt) > 0]


def _catts(fit: ForestFit, calendar: Calendar, answer: Answer) -> pd.DataFrame:
    data, keys, numbers = fit._data, group_time.cell_keys(fit, calendar), unit_numbers(fit._data)
    grf = pd.DataFrame(answer.tables.get("catts"), columns=["key", "id", "estimate", "std_error"]).set_index("key")
    parts = []
    for row in _rows_with_forests(fit):
        scores = fit._scores[row]
        units = data.unit[scores.rows[scores.treated]]
        theirs = grf[grf.index == keys[row]].astype(float).set_index("id").reindex(numbers[units])
        columns = {
            "term": fit._keys["term"].iloc[row],
            "unit": data.unit_ids[units],
            "catt": scores.catt[scores.treated],
            "r_catt": theirs["estimate"].to_numpy(),
            "std_error": np.nan if scores.catt_error is None else scores.catt_error[scores.treated],
            "r_std_error": theirs["std_error"].to_numpy(),
        }
        parts.append(pd.DataFrame(columns).iloc[np.argsort(numbers[units])])
    return pd.concat(parts, ignore_index=True)


def _catt_row(term: str, cell: pd.DataFrame) -> dict[str, object]:
    def size(values: pd.Series) -> float:
        return float(np.sqrt((values**2).mean()))

    ours, theirs = size(cell["std_error"]), size(cell["r_std_error"])
    scale = max(ours, theirs)
    estimate_gap, error_gap = size(cell["catt"] - cell["r_catt"]) / scale, abs(ours - theirs) / scale
    within = estimate_gap <= _CATTS.estimate and error_gap <= _CATTS.std_error
    return {
        "kind": "catt",
        "term": term,
        "estimate": cell["catt"].mean(),
        "r_estimate": cell["r_catt"].mean(),
        "std_error": ours,
        "r_std_error": theirs,
        "estimate_gap": estimate_gap,
        "std_error_gap": error_gap,
        "status": "unchecked" if cell["r_catt"].isna().all() else "agrees" if within else "differs",
        "reason": "",
        "correlation": cell["catt"].corr(cell["r_catt"]) if cell["r_catt"].nunique() > 1 else np.nan,
    }
