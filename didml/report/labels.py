"""The words shown for terms and columns."""

import re
from collections import Counter
from collections.abc import Iterable, Mapping

from didml.errors import event_text, plain
from didml.report.views import View

TIMES = " \N{MULTIPLICATION SIGN} "
LATEX = {character: "\\" + character for character in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
}
_FACTOR = re.compile(r"(?:C\((?P<wrapped>[^,()]*)(?:,.*)?\)|(?P<name>[^[]*[^[ ]))\[(?:T\.)?(?P<level>.*)\]", re.DOTALL)
_CONTROL = re.compile(r"[\x00-\x1f\x7f\ud800-\udfff]+")


def one_line(text: str) -> str:
    """Text without line breaks, or the control characters that SVG and Word files cannot hold."""
    return _CONTROL.sub(" ", text)


def row_labels(view: View) -> dict[str, str]:
    """The words for each term of a result. Only BLP and CLAN have terms that name columns."""
    terms = view.table["term"].unique()
    if view.kind == "event":
        rows = zip(view.table["term"], view.table["event"].tolist(), strict=True)
        return {term: term.replace(plain(event), event_text(event)) for term, event in rows}
    if view.kind not in ("blp", "clan"):
        return {term: term for term in terms}
    return term_labels(terms, view.labels, view.spec.formula + view.call, interactions=view.kind == "blp")


def term_labels(
    terms: Iterable[str], known: Mapping[str, str], written: str, interactions: bool = True
) -> dict[str, str]:
    """A formula's columns in words: ``C(region)[T.2]:x`` becomes "Region = 2" times the label of x.

    `known` has the variable labels, and `written` is the formula. Terms that would look alike keep their names as well.
    """
    names = [*known, *re.findall("`([^`]+)`", written)]
    odd = sorted((name for name in names if re.search(r"[][():,]", name)), key=len, reverse=True)
    labels = {}
    for term in terms:
        parts = factors(term, odd, interactions)
        labels[term] = TIMES.join(
            known.get(name, name) + ("" if level is None else f" = {level}") for name, level in parts
        )
    uses = Counter(labels.values())
    return {term: label if uses[label] == 1 else f"{label} ({term})" for term, label in labels.items()}


def factors(term: str, names: Iterable[str] = (), interactions: bool = True) -> list[tuple[str, str | None]]:
    """The variable of each part of a term, and its level if it is a factor. `names` are never taken apart."""
    masked = term
    for name in names:
        masked = masked.replace(name, "_" * len(name))
    cuts, depth = [-1], 0
    for at, character in enumerate(masked):
        depth += (character in "([") - (character in ")]")
        if interactions and character == ":" and not depth:
            cuts.append(at)
    parts: list[tuple[str, str | None]] = []
    for start, stop in zip(cuts, [*cuts[1:], len(term)], strict=True):
        if found := _FACTOR.fullmatch(masked, start + 1, stop):
            name_at = found.span("name" if found["name"] else "wrapped")
            parts.append((term[slice(*name_at)], term[slice(*found.span("level"))]))
        else:
            parts.append((term[start + 1 : stop], None))
    return parts


def period_label(known: Mapping[str, str], time: str | None) -> str:
    return known.get(str(time), "Period")
