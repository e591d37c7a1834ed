"""Local and global macros."""

import re

import pandas as pd

from didml.compat.stata.dataset import Dataset
from didml.compat.stata.expressions import evaluate
from didml.compat.stata.syntax import unquote
from didml.errors import DataError, Notes

# Innermost first, so that `x`i'' and ${x`i'} resolve. `" opens a compound quote, which is no macro.
_REFERENCE = re.compile(r"`(?P<local>\w*)'|`=(?P<value>[^`'$]*)'|\$\{(?P<braced>\w+)\}|\$(?P<bare>[^\W\d]\w*)\b(?!`\w)")
_LONGEST = 1_000_000
_DEEPEST = 50


class Macros:
    """The macros defined so far."""

    def __init__(self) -> None:
        self._texts: dict[str, dict[str, str]] = {"local": {}, "global": {}}

    def define(self, scope: str, definition: str) -> None:
        """Carry out ``local name text`` or ``local name = expression``, or the same for a global."""
        match = re.fullmatch(r"(\w+)(?=[\s=:\"`]|$)\s*(.*)", definition)
        if match is None:
            raise DataError(f"{scope} needs a name, as in: {scope} controls age income.")
        name, text = match.groups()
        if text.startswith(":"):
            raise DataError(f"the macro function {text!r} is not supported. Write the list out.")
        self._texts[scope][name] = _value(text[1:]) if text.startswith("=") else unquote(text)

    def expand(self, text: str, notes: Notes) -> str:
        """Replace every macro by its contents."""
        for _ in range(_DEEPEST):
            text, replaced = self._expand_once(text, notes)
            if not replaced:
                return text
        raise DataError("a macro refers to itself.")

    def _expand_once(self, text: str, notes: Notes) -> tuple[str, int]:
        size = len(text)

        def replace(match: re.Match[str]) -> str:
            nonlocal size
            contents = self._contents(match, notes)
            size += len(contents)
            if size > _LONGEST:
                raise DataError(f"the macros expand to more than {_LONGEST:,} characters.")
            return contents

        return _REFERENCE.subn(replace, text)

    def _contents(self, match: re.Match[str], notes: Notes) -> str:
        if match["value"] is not None:
            return _value(match["value"])
        texts = self._texts["local" if match["local"] is not None else "global"]
        name = match["local"] or match["braced"] or match["bare"] or ""
        if name not in texts:
            notes.warn(f"The macro {match[0]} is not defined, so it expands to nothing, as in Stata.")
        return texts.get(name, "")


def _value(expression: str) -> str:
    """A constant expression's value as Stata writes it into a macro."""
    (value,) = evaluate(expression, Dataset(pd.DataFrame(index=[0])), constant=True)
    if isinstance(value, str):
        return value
    return "." if pd.isna(value) else f"{value:.16g}"
