"""Read the text of fixest's formulas: sums, products, powers, the constant, and the arguments of ``i()``."""

import itertools
import re
from dataclasses import dataclass

from didml.errors import DataError

NAME = r"`[^`]+`|[\w.]+"
Level = float | str
Product = tuple[str, ...]
"""The parts of one term, such as ``("x", "I(z^2)")`` for ``x:z^2``."""
_PIECE = re.compile(r"""`[^`]*`|"[^"]*"|'[^']*'|\d[eE][-+]\d|\*\*|.""", re.DOTALL)
_LOGICAL = {"TRUE": True, "T": True, "FALSE": False, "F": False}


def split(text: str, signs: str) -> list[str]:
    """The text between these signs, where they stand outside brackets and quotes, and the signs in turn."""
    parts, depth = [""], 0
    for piece in _PIECE.findall(text):
        piece = "^" if piece == "**" else piece
        depth += (piece in "([") - (piece in ")]")
        # The minus of x^-1 belongs to the power.
        if piece in signs and not depth and not parts[-1].rstrip().endswith("^"):
            parts += [piece, ""]
        else:
            parts[-1] += piece
    return [part.strip() for part in parts]


def _summands(text: str) -> list[tuple[str, str]]:
    parts = ["+", *split(text, "+-")]
    return [(sign, term) for sign, term in zip(parts[::2], parts[1::2], strict=True) if term]


def has_constant(text: str, default: bool) -> bool:
    """Whether a sum has an intercept. As in R, the last of ``0``, ``1`` and ``- 1`` decides."""
    said = [(sign == "+") == (term == "1") for sign, term in _summands(text) if term in ("0", "1")]
    return said[-1] if said else default


def products(text: str) -> list[Product]:
    """The terms of a sum in R's order, main effects first, without the constant. As in fixest, ^ is a power."""
    found: dict[frozenset[str], Product] = {}
    for sign, term in _summands(text):
        crossed: list[Product] = []
        for factor in split(term, "*")[::2]:
            choices = itertools.product(*map(_alternatives, split(factor, ":")[::2]))
            added = [tuple(itertools.chain(*choice)) for choice in choices]
            crossed += added + [earlier + later for earlier in crossed for later in added]
        for parts in crossed:
            if sign == "+":
                found.setdefault(frozenset(parts), tuple(dict.fromkeys(parts)))
            else:
                found.pop(frozenset(parts), None)
    return sorted(found.values(), key=len)


def _alternatives(part: str) -> list[Product]:
    """One side of a colon, which in brackets may be a sum."""
    if not part or len(split(part, "/")) > 1:
        raise DataError(
            f"The formula's part {part!r} is incomplete or nested. Write a + a:b for a/b, and I(a/b) for a ratio."
        )
    if len(split(part, "^")) > 1:
        return [(f"I({part})",)]
    if part.startswith("(") and part.endswith(")"):
        return products(part[1:-1])
    return [] if part in ("0", "1") else [(part,)]


@dataclass(frozen=True)
class FactorLevels:
    """A column that is used as a factor, with the values that ``ref=`` drops and ``keep=`` keeps."""

    column: str
    ref: tuple[Level, ...] = ()
    keep: tuple[Level, ...] = ()


@dataclass(frozen=True)
class Indicators:
    """A call of ``i()``: a factor's indicators, perhaps times a second column, which ``i.`` makes a factor too."""

    first: FactorLevels
    second: FactorLevels | None
    second_is_factor: bool

    @property
    def is_whole(self) -> bool:
        """Whether it has every level of one factor, and so spans the constant."""
        return self.second is None and not (self.first.ref or self.first.keep)

    @classmethod
    def of(cls, part: str) -> "Indicators | None":
        """None if this part of a term is anything else."""
        if not (call := re.fullmatch(r"i\((.+)\)", part, re.DOTALL)):
            return None
        given: dict[str, str] = {}
        unnamed = []
        for argument in split(call[1], ",")[::2]:
            if named := re.fullmatch(r"(\w+)\s*=(?!=)\s*(.+)", argument, re.DOTALL):
                given[named[1]] = named[2]
            else:
                unnamed.append(argument)
        places = ["factor_var", "var", "ref", "keep", "ref2", "keep2"]
        # In i(x, -1), the second argument is the reference.
        if len(unnamed) > 1 and re.fullmatch(r"""[-\d"'].*|c\(.*|TRUE|FALSE|Inf""", unnamed[1], re.DOTALL):
            places.remove("var")
        given |= dict(zip((place for place in places if place not in given), unnamed, strict=False))
        if given.keys() - set(places) or not re.fullmatch(NAME, given.get("factor_var", "")):
            raise DataError(
                f"{part} is not supported. i() takes one or two columns, and ref=, keep=, ref2= and keep2= with plain "
                "values. Make anything else, such as bins, a column first."
            )
        first = FactorLevels(given["factor_var"], _values(given.get("ref", "")), _values(given.get("keep", "")))
        if "var" not in given:
            return cls(first, None, False)
        second = FactorLevels(
            given["var"].removeprefix("i."), _values(given.get("ref2", "")), _values(given.get("keep2", ""))
        )
        return cls(first, second, given["var"].startswith("i.") or bool(second.ref or second.keep))


def _values(text: str) -> tuple[Level, ...]:
    """What ``-1``, ``FALSE``, ``"a"``, ``-3:3`` or ``c()`` of these stands for."""
    found: list[Level] = []
    for item in filter(None, split(re.sub(r"(?s)^c\((.*)\)$", r"\1", text.strip()), ",")[::2]):
        if span := re.fullmatch(r"(-?\d{1,4})\s*:\s*(-?\d{1,4})", item):
            first, last = sorted(map(int, span.groups()))
            found += range(first, last + 1)
        elif item[0] in "\"'":
            found.append(item[1:-1])
        elif item in _LOGICAL or re.fullmatch(r"-?(Inf|\d+(\.\d*)?)", item):
            found.append(_LOGICAL[item] if item in _LOGICAL else float(item))
        else:
            raise DataError(f"{item!r} cannot stand in i(). Its ref= and keep= take plain values, such as c(-1, Inf).")
    return tuple(found)
