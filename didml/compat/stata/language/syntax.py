"""The parts of a command: ``varlist [if] [in] [weight] [, options]``."""

import math
import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass

from didml.compat.stata.language.memory import Unsupported
from didml.errors import DataError, suggestion

NAME = r"[^\W\d]\w*"
NUMBER = r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"
QUOTED = r"`\".*?\"'|\"[^\"]*\""
# The most values in a list of numbers, and passes of a file's loops, so that an endless loop stops with an error.
MOST_VALUES = 10_000
_CLOSERS = {"(": ")", "[": "]"}
_WEIGHT = re.compile(r"\[\s*(?:([a-z]+)\s*=(?!=)(.*))?\]")
_SIGNED = rf"([-+]?{NUMBER})"
_RANGE = re.compile(rf"{_SIGNED}(?:/{_SIGNED}|[(\[]{_SIGNED}[)\]]{_SIGNED})?")
# Keeps the last value of a range such as 0(.1).3, where .3 / .1 is just below 3 in floating point.
_STEP_ROUNDING = 1e-9


@dataclass(frozen=True)
class Command:
    """What follows a command's name. A clause that is absent is None."""

    body: str
    condition: str | None = None
    rows: str | None = None
    weight: str | None = None
    options: str = ""
    weight_kind: str = ""

    def refuse(self, *clauses: str) -> None:
        """Raise if any of the named clauses (``if``, ``in``, ``weights``, ``options``) is present."""
        present = {"if": self.condition, "in": self.rows, "weights": self.weight, "options": self.options or None}
        for clause in clauses:
            if present[clause] is not None:
                raise DataError(f"{clause} ({present[clause]}) not allowed with this command.")


def unquote(text: str) -> str:
    """Text without one pair of simple or compound quotes around it."""
    text = text.strip()
    match = re.fullmatch(r'`"(.*)"\'|"(.*)"', text)
    return text if match is None else match[1] or match[2] or ""


def words(text: str) -> list[str]:
    """The items of a list, in which quotes bind words together."""
    return [unquote(word) for word in re.findall(rf"{QUOTED}|\S+", text)]


def numlist(text: str, descends: bool = True) -> list[float]:
    """The numbers of a list such as ``1 3/5 10(5)20``. Unless it `descends`, ``5/1`` is empty, as in ``forvalues``."""
    values: list[float] = []
    for item in re.sub(r"\s*([/()\[\]])\s*", r"\1", text).replace(",", " ").split():
        if not (match := _RANGE.fullmatch(item)):
            raise DataError(f"{item!r} is not a number or a range such as 1/5 or 0(2)10.")
        first, last = float(match[1]), float(match[2] or match[4] or match[1])
        step = float(match[3]) if match[3] else -1.0 if descends and last < first else 1.0
        steps = (last - first) / step + _STEP_ROUNDING if step else math.inf
        if not (math.isfinite(steps) and len(values) + steps < MOST_VALUES):
            raise DataError(f"{text.strip()!r} has more than {MOST_VALUES:,} values, the limit for lists and loops.")
        values += [round(first + place * step, 12) for place in range(math.floor(steps) + 1)]
    return values


def tokens(text: str) -> Iterator[str]:
    """Words, spaces and single characters; whatever stands in quotes or brackets is one token."""
    expected: list[str] = []
    start = 0
    for match in re.finditer(rf"{QUOTED}|[\w.]+|\s+|.", text):
        token = match[0]
        if token in _CLOSERS:
            expected.append(_CLOSERS[token])
        elif token == '"' or (token in (")", "]") and (not expected or expected.pop() != token)):
            raise DataError(f"unmatched {token} in {text!r}.")
        if not expected:
            yield text[start : match.end()]
            start = match.end()
    if expected:
        raise DataError(f"a closing {expected[-1]} is missing in {text!r}.")


def parse_command(text: str) -> Command:
    """Split the text after a command's name into its clauses. A second comma ends the options, as in Stata."""
    parts, current, kind = {"body": "", "options": ""}, "body", ""
    for token in tokens(text):
        weight = _WEIGHT.fullmatch(token)
        if token == ",":
            current, token = "body" if current == "options" else "options", " "
        elif current != "options" and (token in ("if", "in") or weight):
            current = "weights" if weight else token
            if current in parts:
                raise DataError(f"{current} appears twice in {text!r}.")
            parts[current], token = "", " "
            if weight:
                parts["weights"], current, kind = weight[2] or "", "body", _weight_kind(weight[1] or "weight")
        parts[current] += token
    found = {name: part.strip() for name, part in parts.items()}
    return Command(
        found["body"], found.get("if"), found.get("in"), found.get("weights") or None, found["options"], kind
    )


def _weight_kind(word: str) -> str:
    kind = expand(word.removesuffix("s"), ["IWeight", "PWeight", "AWeight", "FWeight", "Weight"])
    if kind is None:
        raise DataError(f"{word} is no kind of weight. Use iw=, pw=, aw= or weight=.")
    return kind


def expand(word: str, names: Iterable[str]) -> str | None:
    """The name that `word` abbreviates. As in Stata's ``syntax``, capitals mark the shortest form."""
    for name in names:
        shortest = sum(letter.isupper() for letter in name) or len(name)
        if len(word) >= shortest and name.lower().startswith(word):
            return name.lower()
    return None


def parse_options(text: str, allowed: str) -> dict[str, str]:
    """Options by their full names.

    In `allowed`, ``Ivar()`` takes an argument and ``notyet`` takes none. Those after ``|`` exist only in Stata.
    """
    allowed, _, refused = allowed.partition("|")
    flags = [name for name in allowed.split() if not name.endswith("()")]
    valued = [name[:-2] for name in allowed.split() if name.endswith("()")]
    found: dict[str, str] = {}
    for word, argument in written_options(text):
        name = expand(word, flags if argument is None else valued)
        if name is None and (name := expand(word, refused.split())):
            raise Unsupported(f"option {name} is not supported. Leave it out, or run this line in Stata.")
        if name is None:
            raise Unsupported(_option_problem(word, flags, valued))
        if name in found and (found[name] or argument):
            raise DataError(f"option {name} is given twice.")
        # An empty macro leaves cluster() behind, which Stata reads as no option at all.
        if argument != "" or name in flags:
            found[name] = argument or ""
    return found


def written_options(text: str) -> list[tuple[str, str | None]]:
    """Each option as it is written, with its argument if it has one."""
    written: list[tuple[str, str | None]] = []
    for token in tokens(text):
        if token.startswith("(") and written and written[-1][1] is None:
            written[-1] = written[-1][0], token[1:-1].strip()
        elif not token.isspace():
            written.append((token, None))
    return written


def _option_problem(word: str, flags: list[str], valued: list[str]) -> str:
    if name := expand(word, valued):
        return f"option {name}() needs an argument."
    if name := expand(word, flags):
        return f"option {name} takes no argument."
    known = [name.lower() for name in flags + valued]
    return f"option {word} is not supported. " + (suggestion(word, known) if known else "This command takes none.")


def required(options: Mapping[str, str], name: str) -> str:
    """The argument of an option that must be given."""
    if name not in options:
        raise DataError(f"option {name}() is required.")
    return options[name]


def choice(option: str, value: str, choices: Iterable[str]) -> str:
    """An option's argument, which must be one of the choices."""
    if value not in choices:
        raise DataError(f"{option}({value}) is not supported. Choose from {', '.join(choices)}.")
    return value


def number(option: str, text: str, low: float, high: float) -> float:
    """An option's argument as a number between two bounds."""
    if not re.fullmatch(_SIGNED, text) or not low <= float(text) <= high:
        raise DataError(f"{option}({text}) must be a number from {low:.10g} to {high:.10g}.")
    return float(text)


def integer(option: str, text: str, low: int = -(2**31), high: int = 2**31 - 1) -> int:
    """An option's argument as a whole number between two bounds."""
    value = number(option, text, low, high)
    if not value.is_integer():
        raise DataError(f"{option}({text}) must be a whole number.")
    return int(value)
