"""Decide whether a line runs, is skipped or stops the file, and find all that stop it before anything is fitted."""

import difflib
import re
from collections.abc import Iterator, Sequence

from didml.compat.stata import catalogue, commands
from didml.compat.stata.catalogue import Effect, by_spelling, look_up
from didml.compat.stata.language.blocks import Line, Node, parse_line
from didml.compat.stata.language.expressions import check_functions
from didml.compat.stata.language.macros import REFERENCE
from didml.compat.stata.language.syntax import parse_command, parse_options
from didml.compat.stata.preparation.egen import function_of
from didml.compat.stata.preparation.recoding import GENERATES
from didml.errors import DataError, count

Action = commands.Handler | Effect | None
CONTROL = by_spelling(
    {name: name.lower() for name in ("if", "foreach", "FORValues", "while", "continue", "exit", "error")}
)
_BY_GROUP = by_spelling(commands.BY_GROUP)
_SUMMARIES = by_spelling(commands.SUMMARIES)
# The most unsupported lines that one error message lists.
_MOST_NAMED = 60


def action_of(line: Line) -> Action:
    """A line's handler, or its effect if it is skipped, or None if it does nothing. Raises if it stops the file."""
    if not line.word or look_up(catalogue.WITHOUT_EFFECT, line.word, line.rest):
        return None
    action = _entry(line)
    if isinstance(action, str):
        named = " ".join(line.text.split()[: 2 if line.word in ("set", "import", "duplicates") else 1]).rstrip(",")
        raise DataError(f"command {named} is not supported. {action}")
    if line.by is None or isinstance(action, Effect) or line.word in _BY_GROUP:
        return action
    if line.word in _SUMMARIES:
        return Effect.RESULTS
    raise DataError(f"{line.word} cannot follow by here. Write a loop with if instead.")


def _entry(line: Line) -> commands.Handler | Effect | str:
    """An entry for the subcommand comes first, and a command that runs before one that is skipped."""
    if line.word in commands.HANDLERS and "tabulate".startswith(line.word) and not GENERATES.search(line.rest):
        return Effect.RESULTS
    for key in (catalogue.subcommand(line.word, line.rest), line.word):
        for table in (commands.HANDLERS, catalogue.SKIPPED, catalogue.REFUSED):
            if key in table:
                return table[key]
    known = [name for name in (*commands.HANDLERS, *catalogue.SKIPPED, *CONTROL) if len(name) > 2 and "/" not in name]
    if nearest := difflib.get_close_matches(line.word.lower(), known, 1, 0.8):
        return f"Did you mean {max((name for name in known if _same(name, nearest[0])), key=len)!r}?"
    return (
        "didml does not know it. Remove the line if it only shows something; if not, save the data after it in Stata."
    )


def _same(name: str, abbreviation: str) -> bool:
    tables = (commands.HANDLERS, catalogue.SKIPPED, CONTROL)
    return name.startswith(abbreviation) and all(table.get(name) == table.get(abbreviation) for table in tables)


def only_shows(node: Node) -> bool:
    """Whether a line, or every line of a block, is skipped or does nothing."""
    line = parse_line(node.text)
    if node.body is not None:
        return all(map(only_shows, node.body + node.otherwise))
    return line.word not in CONTROL and not REFERENCE.search(line.word) and not callable(action_of(line))


def review(nodes: Sequence[Node]) -> None:
    """Name every line that would stop the file, as far as its text tells without macros and data."""
    problems = list(_problems(nodes))
    if len(problems) > 1:
        problems[_MOST_NAMED:] = [f"{count(len(problems), 'line')} stop this file, so nothing was run."]
    if problems:
        raise DataError("\n".join(problems))


def _problems(nodes: Sequence[Node]) -> Iterator[str]:
    for node in nodes:
        try:
            _check(node)
        except DataError as error:
            yield f"line {node.line}: {error}"
        else:
            yield from _problems((node.body or ()) + node.otherwise)


def _check(node: Node) -> None:
    line = parse_line(node.text)
    if REFERENCE.search(line.word) or line.word in CONTROL or (node.body is not None and not line.word):
        return
    action = action_of(line)
    if node.body is not None:
        raise DataError(f"{line.word} opens no block. Only foreach, forvalues, while, if, else and prefixes do.")
    if isinstance(action, Effect):
        return
    text, replaced = line.rest, 1
    while replaced:
        text, replaced = REFERENCE.subn(" ", text)
    if line.word in commands.OPTIONS and text == line.rest:
        parse_options(parse_command(text).options, commands.OPTIONS[line.word])
    elif line.word.endswith("egen"):
        if (function := re.search(r"=\s*(\w+)\(", line.rest)) and "," not in line.rest[: function.start()]:
            function_of(f"{function[1]}()")
    elif line.word in _BY_GROUP:
        check_functions(re.sub(r",\s*(before|after)\(.*|\S*[`$]\S*", " ", line.rest))
