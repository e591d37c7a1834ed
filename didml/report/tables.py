"""Results as columns of a ``maketables.ETable``.

maketables escapes text for HTML and Word but not for LaTeX, and reads ``:`` and ``[]`` in a term as a formula's.
The text is fixed before the format is chosen, so no single escape suits all three. Instead, each special
character is followed by an invisible mark, and maketables' table of symbols learns how to print such pairs in each
format. Text without the mark, such as LaTeX that the user wrote on purpose, is left alone.
"""

import re
import sys
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

import pandas as pd

from didml.errors import event_text, plain
from didml.report.labels import LATEX, TIMES, factors, one_line, row_labels
from didml.report.marks import is_reference
from didml.report.percent import affected
from didml.report.views import View

if TYPE_CHECKING:
    from maketables import MTable

_MARK = "\N{WORD JOINER}"
# maketables splits a term at every colon, whatever follows it.
_COLON = "\N{RATIO}"
_HTML = {"&": "&amp;", "<": "&lt;", ">": "&gt;"}
_PRINTED = {
    (_COLON if character == ":" else character) + _MARK: {
        **dict.fromkeys(("docx", "typst", "plain"), character),
        "html": _HTML.get(character, character),
        "tex": tex,
    }
    for character, tex in (LATEX | {"[": "{[}", "]": "{]}", ":": ":", "+": "+"}).items()
}
_PROTECT = str.maketrans({printed["plain"]: pair for pair, printed in _PRINTED.items()})
_NAME = re.compile(r"[\w.]+|[\w.]+\([^][:]*\)")
_LEVEL = re.compile(r"[^][:" + re.escape("".join(LATEX)) + r"\x00-\x1f]+")
_OVERALL, _OVERALL_ERROR, _OVERALL_P = "Overall", "Overall s.e.", "Overall p-value"
_JOINT, _REFERENCE = "Joint test p-value", "Reference event time"
_INFERENCE, _LONE, _ASSUMED = "Inference", "Rows on 1 or 2 clusters", "Their noise is assumed"
_MAX_LISTED = 4


def protect(text: str) -> str:
    """Text that maketables prints as it stands in every format."""
    if (symbols := getattr(sys.modules.get("maketables.symbols"), "SYMBOLS", None)) is not None:
        symbols.update(_PRINTED)
        # This comes last, for the marks whose characters maketables has escaped by itself.
        symbols[_MARK] = dict.fromkeys(("tex", "html", "docx", "typst", "plain"), "")
    return one_line(text).translate(_PROTECT)


def laid_out(cells: pd.DataFrame, notes: Iterable[str], options: Mapping[str, Any]) -> "MTable":
    """A table of text, with its headings and notes, as maketables prints it in any format."""
    from maketables import MTable

    return MTable(cells.rename(index=protect, columns=protect), **{"notes": protect(" ".join(notes)), **options})


def _references(view: View) -> pd.Series:
    """Which rows are a base period's zero. They are no estimates, so tables leave them out."""
    table = view.table
    if "status" in table:
        return table["status"] == "reference"
    return pd.Series(is_reference(table) & (view.kind == "event"), table.index)


def coefficients(view: View) -> pd.DataFrame:
    table, names = view.table[~_references(view)], _row_names(view)
    rows = [names[term] for term in table["term"]]
    if "event" in table and view.kind not in ("cells", "event"):
        rows = [f"{row}:event {event_text(event)}" for row, event in zip(rows, table["event"].tolist(), strict=True)]
    interval = f"ci{view.spec.level * 100:g}"
    columns = {"estimate": "b", "std_error": "se", "statistic": "t", "p_value": "p"}
    columns |= {"conf_low": f"{interval}l", "conf_high": f"{interval}u", "band_low": "bandl", "band_high": "bandu"}
    return table[list(columns)].rename(columns=columns).set_axis(pd.Index(rows, name="Coefficient"))


def default_statistics(view: View) -> list[str]:
    known = statistics(view)
    # A calibrated p-value cannot be worked out from the standard error.
    overall = (_OVERALL, _OVERALL_ERROR, _OVERALL_P)[: 3 if view.calibrated else 2]
    return [key for key in (*overall, _JOINT, _REFERENCE, _INFERENCE, _LONE, _ASSUMED, "N", "Units") if key in known]


def outcome(view: View) -> str:
    return _variable(_outcome_name(view))


def fixed_effects(view: View) -> str | None:
    return "+".join(":".join(map(_variable, effect)) for effect in _fixed_effects(view)) or None


def variable_labels(view: View) -> dict[str, str]:
    names = [name for term in view.table["term"].unique() for name, _ in factors(term)]
    names = [*(names if view.kind in ("blp", "clan") else []), _outcome_name(view), *view.spec.columns.values()]
    defaults = getattr(getattr(sys.modules.get("maketables"), "MTable", None), "DEFAULT_LABELS", {})
    unlabelled = {name: name for name in names if protect(name) != name and name not in defaults}
    labels = {_variable(name): protect(label) for name, label in (unlabelled | view.labels).items()}
    for effect in _fixed_effects(view):
        if len(parts := [_variable(name) for name in effect]) > 1:
            labels[":".join(parts)] = TIMES.join(labels.get(part, part) for part in parts)
    return labels


def variance(view: View) -> dict[str, Any]:
    by = view.spec.cluster or view.spec.unit
    return {"vcov_type": "bootstrap" if view.spec.bootstrap else "CRV" if by else "hetero", "clustervar": by}


def _variable(name: str) -> str:
    """A plain name stays as it is, so that it matches other models' rows and the user's ``labels=`` and ``keep=``."""
    return name if _NAME.fullmatch(name) and "+" not in name else protect(name)


def _outcome_name(view: View) -> str:
    written = view.spec.formula.partition("~")[0].strip().strip("`")
    return written if view.labels.get(written) == affected(view) else affected(view)


def _row_names(view: View) -> dict[str, str]:
    """Terms that maketables reads correctly stay as they are. The others are spelt out."""

    def readable(term: str) -> bool:
        return all(
            _NAME.fullmatch(name) and (level is None or _LEVEL.fullmatch(level)) for name, level in factors(term)
        )

    labels = row_labels(view)
    if view.kind not in ("blp", "clan"):
        return {term: protect(label) for term, label in labels.items()}
    whole = [term for term in labels if ":" in term and (view.kind == "clan" or f"`{term}`" in view.call)]
    return {term: term if readable(term) and term not in whole else protect(label) for term, label in labels.items()}


def _fixed_effects(view: View) -> list[tuple[str, ...]]:
    spec = view.spec
    if not spec.traits.pooled_regression:
        return []
    time, cohort = str(spec.time), spec.cohort or "cohort"
    by_unit = spec.unit is not None and spec.sample != "stacked"
    if spec.eligible is None:
        return list(dict.fromkeys([(str(spec.unit) if by_unit else cohort,), (time,), *view.further_effects]))
    return [(str(spec.unit),) if by_unit else (cohort, spec.eligible), (cohort, time), (spec.eligible, time)]


def statistics(view: View) -> dict[str, Any]:
    """Those that maketables has no label for are keyed by their labels: it asks only the first model for labels."""
    spec = view.spec
    by = spec.cluster or spec.unit
    known: dict[str, Any] = {"N": view.n_rows, "Estimator": protect(view.name)}
    method = " (calibrated)" if view.calibrated else " (bootstrap)" if spec.bootstrap else ""
    known["se_type"] = (f"by: {protect(by)}" if by else "hetero") + method
    if view.calibrated:
        known[_INFERENCE] = "Calibrated"
    if lone := _lone_rows(view):
        known |= {_LONE: protect(lone), _ASSUMED: "as in untreated ones"}
    if not view.n_rows:  # Someone else's estimates come without a sample.
        del known["N"], known["se_type"]
    if spec.unit is not None:
        known["Units"] = view.n_units
    if by:
        known["n_clusters"] = view.n_clusters
    if view.kind not in ("simple", "gates") and (overall := view.overall) is not None:
        known |= {_OVERALL: overall.estimate, _OVERALL_ERROR: overall.std_error, _OVERALL_P: _p(overall.p_value)}
    if view.kind == "event" and len(bases := view.table.loc[_references(view), "event"]):
        known[_REFERENCE] = ", ".join(map(event_text, bases.tolist()))
    if len(view.p_values) == 1:
        known[_JOINT] = _p(view.p_values[0])
    return known


def _p(value: float) -> float | str:
    return protect("<0.001") if value < 0.001 else value


def _lone_rows(view: View) -> str:
    """The rows that rest on one or two clusters, in a few words. maketables has no place for a mark in a cell."""
    table = view.table[view.table["std_error"].notna()]
    lone, overall = table[table["lone"]], ["overall"] * (view.overall_lone and view.kind != "simple")
    if lone.empty or len(lone) == len(table):
        return ", ".join(["all"] * (not lone.empty) or overall)
    for key in ("cohort", "event", "time", "term"):
        if key in table and table[key].isin(lone[key]).sum() == len(lone):
            values = list(map(event_text if key == "event" else plain, lone[key].drop_duplicates().tolist()))
            if key == "term":
                values = [row_labels(view)[value] for value in values]
            if len(values) <= _MAX_LISTED * (1 if key == "term" else 2):
                return ", ".join(values + overall) if key == "term" else f"{key} {', '.join(values + overall)}"
    return ", ".join([f"{len(lone):,} of {len(table):,}", *overall])
