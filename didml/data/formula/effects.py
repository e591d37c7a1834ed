"""The fixed effects and trends after a formula's ``|``, in fixest's notation."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from didml._types import Floats, Ints
from didml.data.formula.dialect import split_effects, split_formula
from didml.data.table import find_column
from didml.errors import DataError

# Groups with this many rows in a period are faster to sum as a whole than row by row. It affects no result.
ROWS_PER_GROUP = 32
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


@dataclass(frozen=True, eq=False)
class FixedEffect:
    """A coefficient for each level of a factor: an intercept, or a slope on one variable.

    Attributes
    ----------
    name
        As in the formula, such as ``region^year`` or ``state[year]``.
    codes
        Each row's level, numbered from 0. None if the levels are the units.
    values
        Each row's value of the slope's variable. None for intercepts.
    """

    name: str
    codes: Ints | None
    values: Floats | None = None

    @property
    def label(self) -> str:
        """Its name in messages, where brackets alone would look like a factor's level."""
        return self.name if self.values is None else f"{self.name} slopes"

    @property
    def n_levels(self) -> int:
        """How many columns it adds to a regression. The units' slopes add none, as they are partialled out."""
        return 0 if self.codes is None else int(np.max(self.codes)) + 1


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
