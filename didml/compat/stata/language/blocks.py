"""Nest statements into blocks, and take the prefixes off a command."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import takewhile

from didml.compat.stata.language.statements import Statement, statements
from didml.compat.stata.language.syntax import expand
from didml.errors import DataError

# The limit on nesting, which keeps the recursive parser well inside Python's recursion limit.
_DEEPEST = 50
_PREFIXES = ("QUIetly", "CAPture", "Noisily")
_COLON_PREFIX = re.compile(r"(by|bys|byso|bysor|bysort|eststo|_eststo|xi|version)\b([^:\"]*):\s*")
# These run to a line that says `end`, and what stands between is not for this interpreter.
_UNTIL_END = re.compile(r"(mata|python)\s*:?|input\b.*|pr(o(g(r(am?)?)?)?)? +(?!(drop|dir|list)\b).*")
_OPAQUE = re.compile(r"\"[^\"]*\"|`[^`']*'|\$\{\w+\}|\([^()]*\)|\[[^][]*\]")


@dataclass(frozen=True)
class Node:
    """A command, or with a `body` the line that opens a block. `otherwise` is the ``else`` of an ``if``.

    `enclosed` holds the statements of a program or of Mata, up to ``end``. They never run.
    """

    line: int
    text: str
    body: "tuple[Node, ...] | None" = None
    otherwise: "tuple[Node, ...]" = ()
    enclosed: tuple[str, ...] = ()


@dataclass(frozen=True)
class Line:
    """A command's first word and the rest, with what its prefixes ask for. `quiet` is None if they do not say."""

    word: str
    rest: str
    quiet: bool | None = None
    captured: bool = False
    by: str | None = None
    sorts: bool = False
    store: str | None = None
    xi: bool = False

    @property
    def text(self) -> str:
        return re.sub(" +", " ", f"{self.word}{'' if self.rest.startswith(',') else ' '}{self.rest}".strip())


def parse_line(text: str) -> Line:
    """Split off ``quietly``, ``capture``, ``by``, ``eststo`` and the like."""
    line, text = Line("", ""), text.strip()
    while True:
        if (word := re.match(r"(\w+)\s*:?\s*", text)) and (prefix := expand(word[1], _PREFIXES)):
            line = replace(line, quiet=prefix != "noisily", captured=line.captured or prefix == "capture")
        elif word := _COLON_PREFIX.match(text):
            argument, _, options = word[2].partition(",")
            if word[1].startswith("by"):
                line = replace(line, by=argument, sorts=word[1] != "by" or options.strip().startswith("s"))
            elif word[1].endswith("eststo"):
                line = replace(line, store=argument.strip())
            elif word[1] == "xi":
                line = replace(line, xi=True)
        else:
            first = re.match(r"[\w`'${}]+|\S|", text)
            assert first is not None
            return replace(line, word=first[0], rest=text[first.end() :].strip())
        text = text[word.end() :]


def parse(source: str) -> tuple[Node, ...]:
    """A do-file as a tree."""
    return _block(statements(source), None, 0)


def _block(source: Iterator[Statement], opened: int | None, depth: int) -> tuple[Node, ...]:
    nodes: list[Node] = []
    for statement in source:
        if statement.text == "}":
            if opened is None:
                raise DataError(f"line {statement.line}: this }} closes no block.")
            return tuple(nodes)
        if word := re.match(r"else\b\s*", statement.text):
            branch = _node(statement.line, statement.text[word.end() :], source, depth + 1)
            nodes[-1:] = [_with_else(nodes[-1] if nodes else None, branch, depth)]
        else:
            nodes.append(_node(statement.line, statement.text, source, depth))
            if opened is None and nodes[-1].body is None and re.fullmatch(r"exit( *, *\w+)*", statement.text):
                break
    if opened is not None:
        raise DataError(f"line {opened}: the block that {{ opens is never closed. Add }} on a line of its own.")
    return tuple(nodes)


def _node(number: int, text: str, source: Iterator[Statement], depth: int) -> Node:
    _check_depth(number, depth)
    line = parse_line(text)
    if _UNTIL_END.fullmatch(line.text):
        texts = (statement.text for statement in source)
        return Node(number, text, enclosed=tuple(takewhile(lambda text: text != "end", texts)))
    if text.endswith("{") and not text.endswith("${"):
        opening = text[:-1].strip()
        if line.word != "if" or not _command_after_condition(line.rest[:-1]):
            return Node(number, opening, _block(source, number, depth + 1))
    if line.word == "if" and (command := _command_after_condition(line.rest)):
        return Node(number, text[: -len(command)].strip(), (_node(number, command, source, depth + 1),))
    return Node(number, text)


def _command_after_condition(text: str) -> str:
    """What follows the expression of a one-line ``if``: it starts where two operands meet."""
    masked = text
    for _ in range(_DEEPEST):
        masked = _OPAQUE.sub(lambda match: "0" * len(match[0]), masked)
    gap = re.search(r"[\w.'] +(?=[^\W\d])", masked)
    return text[gap.end() :] if gap else ""


def _with_else(node: Node | None, branch: Node, depth: int) -> Node:
    _check_depth(branch.line, depth)
    if node is None or node.body is None or parse_line(node.text).word != "if":
        raise DataError(f"line {branch.line}: else must follow an if.")
    return replace(node, otherwise=(_with_else(node.otherwise[0], branch, depth + 1) if node.otherwise else branch,))


def _check_depth(line: int, depth: int) -> None:
    if depth > _DEEPEST:
        raise DataError(f"line {line}: blocks are nested more than {_DEEPEST} deep.")
