"""Local and global macros."""

import re

import pandas as pd

from didml.compat.stata.language.dataset import StataDataset
from didml.compat.stata.language.dates import UNITS, DateNumber, DateScale
from didml.compat.stata.language.expressions import constant
from didml.compat.stata.language.memory import Unknown, Unsupported, entry
from didml.compat.stata.language.syntax import integer, unquote, words
from didml.errors import DataError, Notes

# Innermost first, so that `x`i'' and ${x`i'} resolve. `" opens a compound quote, which is no macro.
REFERENCE = re.compile(
    r"`(?P<local>\w*)'|`(?P<counter>(?:\+\+|--)\w+|\w+(?:\+\+|--))'|`(?P<result>[rec]\(\w+\))'"
    r"|`(?P<computed>[=:][^`'$]*)'|\$\{(?P<braced>\w+)\}|(?<!\\)\$(?P<bare>[^\W\d]\w*)\b(?!`\w)"
)
# Limits on a macro's length and on repeated expansion, which stop a macro that refers to itself.
_LONGEST = 1_000_000
_DEEPEST = 50


class Macros:
    """The macros defined so far, in `texts` by scope and name."""

    def __init__(self, notes: Notes) -> None:
        self.texts: dict[str, dict[str, str | Unknown]] = {"local": {}, "global": {}}
        self._notes = notes

    def define(self, scope: str, definition: str, data: StataDataset) -> None:
        """Carry out ``local name text``, ``local name = expression``, ``local name : function`` or ``local ++name``."""
        if scope == "local" and re.fullmatch(r"(\+\+|--)\w+", definition):
            self._count(definition, data)
            return
        match = re.fullmatch(r"(\w+)(?=[\s=:\"`]|$)\s*(.*)", definition)
        if match is None:
            raise DataError(f"{scope} needs a name, as in: {scope} controls age income.")
        name, text = match.groups()
        self.texts[scope][name] = self._computed(text, data) if text.startswith(("=", ":")) else unquote(text)

    def contents(self, scope: str, name: str) -> str:
        """One macro's text."""
        shown = f"`{name}'" if scope == "local" else f"${name}"
        if (text := entry(self.texts[scope], name)) is None:
            self._notes.warn(f"The macro {shown} is not defined, so it expands to nothing, as in Stata.")
        if isinstance(text, Unknown):
            raise text.error(shown)
        return text or ""

    def outline(self, text: str) -> str:
        """A line that will not run, with its known macros expanded and ``*`` for the others. Nothing is changed."""

        def replace(match: re.Match[str]) -> str:
            name = match["local"] or match["braced"] or match["bare"]
            contents = entry(self.texts["local" if match["local"] else "global"], name) if name else "*"
            return "*" if isinstance(contents, Unknown) else contents or ""

        for _ in range(_DEEPEST):
            text, replaced = REFERENCE.subn(replace, text)
            if not replaced or len(text) > _LONGEST:
                break
        # What is left is a macro whose own name is unknown, as in `x*'.
        return re.sub(r"`[^`'\"]*'|\$\{[^{}]*\}|\$[\w*]+", "*", text)

    def expand(self, text: str, data: StataDataset) -> str:
        """Replace every macro by its contents."""
        size = len(text)

        def replace(match: re.Match[str]) -> str:
            nonlocal size
            contents = self._referred(match, data)
            size += len(contents)
            if size > _LONGEST:
                raise DataError(f"the macros expand to more than {_LONGEST:,} characters.")
            return contents

        for _ in range(_DEEPEST):
            text, replaced = REFERENCE.subn(replace, text)
            if not replaced:
                return text
        raise DataError("a macro refers to itself.")

    def warn_of_date(self, scale: DateScale | None, data: StataDataset) -> None:
        """A macro is text, so a date in it loses its unit. That matters if didml chose several units for the data."""
        if scale and scale.source != "stata" and any(other.unit != scale.unit for other in data.scales.values()):
            self._notes.warn(
                f"A macro holds a date as a number of {UNITS.get(scale.unit, 'periods')}, and other dates count "
                "differently. It is not converted: to compare it with those, use a scalar or the variable itself."
            )

    def _referred(self, match: re.Match[str], data: StataDataset) -> str:
        if match["counter"]:
            return self._count(match["counter"], data)
        if match["computed"] or match["result"]:
            return self._computed(match["computed"] or f"={match['result']}", data)
        if match["local"] is not None:
            return self.contents("local", match["local"])
        return self.contents("global", match["braced"] or match["bare"])

    def _count(self, text: str, data: StataDataset) -> str:
        """``++i`` gives the new value, and ``i++`` the old."""
        name = text.strip("+-")
        old = self.contents("local", name)
        self.texts["local"][name] = new = written(constant(f"{old} {'+' if '+' in text else '-'} 1", data))
        return old if text.startswith(name) else new

    def _computed(self, text: str, data: StataDataset) -> str:
        if text.startswith("="):
            if isinstance(value := constant(text[1:], data), DateNumber):
                self.warn_of_date(value.scale, data)
            return written(value)
        function = text[1:].strip()
        if match := re.fullmatch(r"word +count\b(.*)", function):
            return str(len(words(match[1])))
        if match := re.fullmatch(r"word +(\S+) +of\b(.*)", function):
            place = integer("word", match[1], 1)
            return "".join(words(match[2])[place - 1 : place])
        if match := re.fullmatch(r"list +sizeof +(\w+)", function):
            return str(len(words(self.contents("local", match[1]))))
        if match := re.fullmatch(r"list +(\w+) *([-|&]) *(\w+)", function):
            left, right = (self.contents("local", name).split() for name in match.group(1, 3))
            if match[2] == "|":
                return " ".join(left + [word for word in right if word not in left])
            return " ".join(word for word in left if (word in right) == (match[2] == "&"))
        if match := re.fullmatch(r"type +(\w+)", function):
            return data.storage(data.resolve(match[1]))
        if match := re.fullmatch(r"var\w* +l\w* +(\w+)", function):
            return data.labels.get(data.resolve(match[1]), "")
        if match := re.fullmatch(r"di\w* +%[0-9]{1,2}\.([0-9])f +(.+)", function):
            value = constant(match[2], data)
            return written(value) if isinstance(value, str) or pd.isna(value) else f"{value:.{match[1]}f}"
        raise Unsupported(f"the macro function {function!r} is not supported. Write its result out.")


def written(value: float | str) -> str:
    """A value as Stata writes it into a macro."""
    if isinstance(value, str):
        return value
    return "." if pd.isna(value) else re.sub(r"^(-?)0\.", r"\1.", f"{value + 0.0:.16g}")
