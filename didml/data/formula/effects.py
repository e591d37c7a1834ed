"""The fixed effects and trends after a formula's ``|``, in fixest's notation."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from didml.data.formula.dialect import split_effects, split_formula
from didml.data.table import find_column
from didml.errors import DataError

_NAME = r"`[^`]*`|[^\s`^\[\]+,|~():*]+"
_TERM = re.compile(
    rf"\s*(?P<factors>(?:{_NAME})(?:\s*\^\s*(?:{_NAME}))*)\s*"
    rf"(?:\[(?P<bare>\[)?\s*(?P<slopes>(?:{_NAME})(?:\s*,\s*(?:{_NAME}))*)\s*\](?(bare)\]))?\s*(?:\+(?=\s*\S)|$)"
)


@dataclass(frozen=True)
class EffectTerm:
    """One term after the bar: a level for each combination of `factors`, and for each level a slope on `slopes`.

    Only ``a[[x]]`` has no `intercepts`.
    """

    factors: tuple[str, ...]
    slopes: tuple[str, ...]
    intercepts: bool


def parse_effects(text: str, names: Sequence[str] | None) -> tuple[EffectTerm, ...]:
    """The terms of the text after the bar. It is only matched against any `names` of columns, and never run."""

    def columns(listed: str | None) -> tuple[str, ...]:
        written = [name.strip("`") for name in re.findall(_NAME, listed or "")]
        return tuple(name if names is None else find_column(name, names, "The formula") for name in written)

    terms, position = [], 0
    while position < len(text) or not position:
        if (found := _TERM.match(text, position)) is None:
            raise DataError(
                f"The fixed effects {text.strip()!r} after the formula's | cannot be read. Join columns with +, as in "
                "y ~ x | region^year + state[year]: a^b is an effect for each combination, and a[x] a slope on x for "
                "each level. Make any other variable a column first."
            )
        if found[0].strip() not in ("0", "1"):
            terms.append(EffectTerm(columns(found["factors"]), columns(found["slopes"]), not found["bare"]))
        position = found.end()
    return tuple(terms)


def written_effects(formula: str) -> list[tuple[str, ...]]:
    """For a table's rows of fixed effects: the factors of each one after the bar. A slope is written ``a[x]``."""
    text, rows = split_effects(split_formula(formula)[1])[1], []
    for term in () if text is None else parse_effects(text, None):
        rows += [term.factors] * term.intercepts + [(f"{'^'.join(term.factors)}[{slope}]",) for slope in term.slopes]
    return rows
