"""The parts of a command: ``varlist [if] [in] [weight] [, options]``."""

import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass

from didml.errors import DataError, suggestion

NAME = r"[^\W\d]\w*"
_CLOSERS = {"(": ")", "[": "]"}


@dataclass(frozen=True)
class Command:
    """What follows a command's name. A clause that is absent is None."""

    body: str
    condition: str | None = None
    rows: str | None = None
    weight: str | None = None
    options: str = ""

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


def tokens(text: str) -> Iterator[str]:
    """Words, spaces and single characters; whatever stands in quotes or brackets is one token."""
    expected: list[str] = []
    start = 0
    for match in re.finditer(r'"[^"]*"|[\w.]+|\s+|.', text):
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
    parts, current = {"body": "", "options": ""}, "body"
    for token in tokens(text):
        if token == ",":
            current, token = "body" if current == "options" else "options", " "
        elif current != "options" and (token in ("if", "in") or token.startswith("[")):
            current = "weights" if token.startswith("[") else token
            if current in parts:
                raise DataError(f"{current} appears twice in {text!r}.")
            parts[current] = token[1:-1] if current == "weights" else ""
            current, token = "body" if current == "weights" else current, " "
        parts[current] += token
    clauses = {name: part.strip() for name, part in parts.items()}
    return Command(
        clauses["body"], clauses.get("if"), clauses.get("in"), _weight(clauses.get("weights")), clauses["options"]
    )


def _weight(clause: str | None) -> str | None:
    """The expression in ``[iw=...]``. Stata's commands treat the kinds they accept alike."""
    if not clause:
        return None
    kind, equals, expression = clause.partition("=")
    if not equals:
        raise DataError(f"[{clause}] is not a weight such as [iw=w], and subscripts are not supported.")
    if expand(kind.strip().removesuffix("s"), ["IWeight", "PWeight", "AWeight", "Weight"]) is None:
        raise DataError(f"{kind.strip()} weights are not allowed. Use iw=, pw=, aw= or weight=.")
    return expression.strip()


def expand(word: str, names: Iterable[str]) -> str | None:
    """The name that `word` abbreviates. As in Stata's ``syntax``, capitals mark the shortest form."""
    for name in names:
        shortest = sum(letter.isupper() for letter in name) or len(name)
        if len(word) >= shortest and name.lower().startswith(word):
            return name.lower()
    return None


def parse_options(text: str, allowed: str) -> dict[str, str]:
    """Options by their full names. In `allowed`, ``Ivar()`` takes an argument and ``notyet`` takes none."""
    flags = [name for name in allowed.split() if not name.endswith("()")]
    valued = [name[:-2] for name in allowed.split() if name.endswith("()")]
    found: dict[str, str] = {}
    for word, argument in _written_options(text):
        name = expand(word, flags if argument is None else valued)
        if name is None:
            raise DataError(_option_problem(word, flags, valued))
        if name in found and (found[name] or argument):
            raise DataError(f"option {name} is given twice.")
        # An empty macro leaves cluster() behind, which Stata reads as no option at all.
        if argument != "" or name in flags:
            found[name] = argument or ""
    return found


def _written_options(text: str) -> list[tuple[str, str | None]]:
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
    if not re.fullmatch(r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?", text) or not low <= float(text) <= high:
        raise DataError(f"{option}({text}) must be a number from {low:.10g} to {high:.10g}.")
    return float(text)


def integer(option: str, text: str, low: int = -(2**31), high: int = 2**31 - 1) -> int:
    """An option's argument as a whole number between two bounds."""
    value = number(option, text, low, high)
    if not value.is_integer():
        raise DataError(f"{option}({text}) must be a whole number.")
    return int(value)
