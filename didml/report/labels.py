"""The words shown for terms and columns."""

import re
from collections.abc import Mapping
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from didml.results.result import Result

_FACTOR = re.compile(r"(?P<name>.+?)\[(?:T\.)?(?P<level>.*)\]", re.DOTALL)
_WRAPPED = re.compile(r"(?:C|factor)\((?P<name>`[^`]*`|[^,()]*)(?:,.*)?\)")
_LATEX = str.maketrans(
    {character: "\\" + character for character in "&%$#_{}"}
    | {
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
    }
)
TIMES = " \N{MULTIPLICATION SIGN} "


def latex(text: str) -> str:
    """Text that LaTeX prints as it stands."""
    return text.translate(_LATEX)


def term_label(term: str, labels: Mapping[str, str]) -> str:
    """A formula's column in words: ``C(region)[T.2]:x`` becomes "Region = 2" times the label of x."""
    if term in labels:
        return labels[term]
    return TIMES.join(_factor_label(part, labels) for part in _factors(term))


def row_labels(result: "Result") -> dict[str, str]:
    """The words for each term of a result. Only BLP and CLAN have terms that name columns."""
    terms, labels = result._keys["term"].unique(), result._about.labels
    if result.kind not in ("blp", "clan"):
        return {term: term for term in terms}
    return distinct({term: term_label(term, labels) for term in terms})


def distinct(labels: dict[str, str]) -> dict[str, str]:
    """Add the name to labels that several names share."""
    shown = list(labels.values())
    return {name: label if shown.count(label) == 1 else f"{label} ({name})" for name, label in labels.items()}


def role_label(result: "Result", role: str, default: str) -> str:
    """The variable label of the column that plays a role, such as "time"."""
    return result._about.labels.get(getattr(result._about.spec, role), default)


def _factors(term: str) -> list[str]:
    """Split an interaction at the colons outside brackets and backticks."""
    parts, depth, quoted = [""], 0, False
    for character in term:
        quoted ^= character == "`"
        depth += 0 if quoted else (character in "([") - (character in ")]")
        if character == ":" and not depth and not quoted:
            parts.append("")
        else:
            parts[-1] += character
    return parts if all(part and part == part.strip() for part in parts) else [term]


def _factor_label(part: str, labels: Mapping[str, str]) -> str:
    if part not in labels and (factor := _FACTOR.fullmatch(part)) and not factor["name"].endswith(" "):
        wrapped = _WRAPPED.fullmatch(factor["name"])
        name = (wrapped or factor)["name"].strip("`")
        return f"{labels.get(name, name)} = {factor['level']}"
    name = part[1:-1] if re.fullmatch("`[^`]*`", part) else part
    return labels.get(name, name)
