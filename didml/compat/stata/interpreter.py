"""Run a do-file's lines in order: blocks, loops and prefixes, and what a skipped line leaves unknown."""

import contextlib
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from didml.compat.stata import commands, files, loading, postestimation
from didml.compat.stata.catalogue import SKIPPED, Effect, by_spelling, look_up
from didml.compat.stata.language.blocks import Line, Node, parse, parse_line
from didml.compat.stata.language.dataset import CapturableError
from didml.compat.stata.language.expressions import is_true
from didml.compat.stata.language.loops import loop_values
from didml.compat.stata.language.macros import REFERENCE, Macros
from didml.compat.stata.language.memory import Memory, Unknown, Unsupported
from didml.compat.stata.language.syntax import MOST_VALUES, NAME, QUOTED
from didml.compat.stata.preparation.variables import grouped
from didml.compat.stata.result import DoFileError, StataResult, Step, skipped_note
from didml.compat.stata.review import CONTROL, action_of, only_shows, review
from didml.compat.stata.session import Session, Skip, empty
from didml.errors import DataError, Notes

_SCOPES = by_spelling({name: name.lower() for name in commands.DEFINITIONS})
_SUMMARIES = by_spelling(commands.SUMMARIES)
_NEW_VARIABLES = re.compile(r"\b(?:gen|generate|res|resid|residuals|d)\(([\w\s]+)\)")
_FILE_NAME = re.compile(rf"(?:using|delim\w*|excel)\s+(?!using)({QUOTED}|[^\s,]+)")


class _Leave(Exception):
    """``continue``, ``break`` or ``exit``."""


class Interpreter:
    """Runs one do-file on `data`. `folder` is where files are looked for after the working directory."""

    def __init__(self, data: Any = None, folder: Path | None = None) -> None:
        notes, folders = Notes(), (Path(),) if folder is None else (Path(), folder)
        self._session = session = Session(empty(Memory()), folders, notes, Macros(notes))
        if data is not None:
            session.data = loading.given(data, session.memory, notes)
        session.memory.returned["c"] = files.system_values(Path())
        self._steps: list[Step] = []
        self._skipped: dict[int, Line] = {}
        self._number = self._passes = 0

    def run(self, source: str) -> StataResult:
        """Run a do-file's text. Every error names its line."""
        nodes = parse(source)
        review(nodes)
        try:
            self._run_all(nodes, quiet=False)
        except _Leave as leave:
            if leave.args[0] != "exit":
                raise DoFileError(f"line {self._number}: continue stands outside a loop.", self._result()) from None
        except DataError as error:
            raise DoFileError(f"line {self._number}: {error}", self._result()) from None
        return self._result()

    def _result(self) -> StataResult:
        session, skipped = self._session, dict(sorted(self._skipped.items()))
        if skipped:
            fits = any(look_up(SKIPPED, line.word, line.rest) is Effect.MODEL for line in skipped.values())
            (session.notes.warn if fits else session.notes.add)(skipped_note(skipped))
        advice = list(dict.fromkeys(out.advice for step in self._steps for out in step.outputs if out.advice))
        if advice:
            several = f"{len(advice)} fits have few clusters, as each output's `advice` says. For the first: "
            session.notes.warn(several * (len(advice) > 1) + advice[0])
        stored = {name: posted.output for name, posted in session.stored.items() if not isinstance(posted, Unknown)}
        texts = {number: line.text for number, line in skipped.items()}
        frame = session.data.to_frame()
        return StataResult(tuple(self._steps), tuple(session.plots), session.notes.publish(), frame, stored, texts)

    def _run_all(self, nodes: Sequence[Node], quiet: bool) -> None:
        for node in nodes:
            self._number = node.line
            if only_shows(node):
                self._skip_all(node)
            elif node.body is None:
                self._run_line(node.text, quiet)
            else:
                line = parse_line(node.text)
                with self._capturing(line):
                    self._run_block(node, line, quiet if line.quiet is None else line.quiet)

    def _run_block(self, node: Node, line: Line, quiet: bool) -> None:
        session, control, body = self._session, CONTROL.get(line.word), node.body or ()
        if control in ("foreach", "forvalues"):
            name, values = loop_values(control, self._expanded(line.rest), session.macros, session.data)
            self._loop(self._assigning(name, values), body, quiet)
            session.macros.texts["local"][name] = ""
        elif control == "while":
            self._loop(iter(lambda: self._holds(node.line, line.rest), False), body, quiet)
        elif control == "if":
            self._run_all(body if self._holds(node.line, line.rest) else node.otherwise, quiet)
        elif self._expanded(line.text):
            raise DataError(f"{line.word} opens no block.")
        else:
            self._run_all(body, quiet)

    def _assigning(self, name: str, values: list[str]) -> Iterator[None]:
        for value in values:
            self._session.macros.texts["local"][name] = value
            yield

    def _holds(self, number: int, condition: str) -> bool:
        self._number = number
        return is_true(self._expanded(condition), self._session.data)

    def _loop(self, passes: Iterable[object], body: Sequence[Node], quiet: bool) -> None:
        number = self._number
        for _ in passes:
            self._passes += 1
            if self._passes > MOST_VALUES:
                self._number = number
                raise DataError(f"the file's loops make more than {MOST_VALUES:,} passes in all, which is the limit.")
            try:
                self._run_all(body, quiet)
            except _Leave as leave:
                if leave.args[0] == "exit":
                    raise
                if leave.args[0] == "break":
                    return

    def _run_line(self, text: str, quiet: bool) -> None:
        session, line = self._session, parse_line(text)
        try:
            line = parse_line(self._expanded(text))
            if line.word in CONTROL:
                self._leave(line)
            action = action_of(line)
            if not callable(action):
                self._skip(line, action)
                return
            with self._capturing(line):
                if line.by is not None:
                    session.data = grouped(line.by, line.sorts, session.data)
                try:
                    outputs = action(session, line.rest)
                finally:
                    session.data = replace(session.data, groups=None) if line.by is not None else session.data
                if outputs:
                    self._steps.append(Step(line.text, tuple(outputs), quiet if line.quiet is None else line.quiet))
                if line.store is not None:
                    postestimation.eststo(session, line.store)
        except Skip:
            self._skip(line, Effect.GRAPH if line.word.endswith("plot") else Effect.RESULTS)
        except Unsupported:
            if line.word in _SCOPES:
                self._leave_undefined(line)
            elif line.word in _SUMMARIES or "label".startswith(line.word):
                self._skip(line, Effect.RESULTS if line.word in _SUMMARIES else Effect.NOTHING)
            else:
                raise

    def _leave(self, line: Line) -> None:
        if line.word == "continue":
            raise _Leave("break" if "break" in line.rest else "continue")
        if line.word == "exit" and line.rest.partition(",")[0].strip() in ("", "0"):
            raise _Leave("exit")
        if line.word in ("exit", "error"):
            raise DataError(f"the do-file ends itself with {line.text}.")
        raise DataError(f"{line.word} needs a block: end the line with {{, and close it with }} on a line of its own.")

    @contextlib.contextmanager
    def _capturing(self, line: Line) -> Iterator[None]:
        """Run under ``capture``, which passes over only the errors that Stata would have too."""
        session, code = self._session, 0
        try:
            yield
        except CapturableError as error:
            if not line.captured:
                raise
            code, routine = error.code, line.word and line.word not in commands.ESTIMATORS
            report = session.notes.add if routine else session.notes.warn
            cause = str(error).partition(". ")[0].removesuffix(".")
            report(f"capture passed over {repr(line.text) if line.word else 'the rest of its block'}: {cause}.")
        if line.captured:
            session.memory.named["_rc"] = float(code)

    def _expanded(self, text: str) -> str:
        return self._session.macros.expand(text, self._session.data).strip()

    def _skip_all(self, node: Node) -> None:
        self._number, line = node.line, parse_line(node.text)
        if node.body is None:
            self._skip(line, action_of(line))
        elif line.captured:
            self._session.memory.named["_rc"] = Unknown(node.line, "capture")
        for inner in (node.body or ()) + node.otherwise:
            self._skip_all(inner)

    def _skip(self, line: Line, effect: object) -> None:
        """List a line, and mark all that it would have made as unknown."""
        session, unknown = self._session, Unknown(self._number, line.word)
        if line.captured:
            # A do-file asks whether a command is installed so as to install it, which is never needed here.
            session.memory.named["_rc"] = 0.0 if line.word == "which" or effect is None else unknown
        if not isinstance(effect, Effect):
            return
        self._skipped[self._number] = line
        if line.by is not None and line.sorts:
            session.data = replace(grouped(self._expanded(line.by), True, session.data), groups=None)
        if "r" in effect.value:
            session.memory.returned["r"] = unknown
            options = line.rest.partition(",")[2]
            names = " ".join(_NEW_VARIABLES.findall(options) + re.findall(rf"({NAME})=(?!=)", options)).split()
            session.data = replace(session.data, unmade={**session.data.unmade, **dict.fromkeys(names, unknown)})
        if "e" in effect.value or ("r" in effect.value and re.search(r",.*\bpost\b", line.rest)):
            session.post(unknown)
        if "graph" in effect.value:
            session.graphs[""] = unknown
        with contextlib.suppress(Unsupported):
            if "file" in effect.value and (named := _FILE_NAME.search(line.rest)):
                for suffix in (".csv", ".dta", ".xlsx"):
                    session.files[files.path_of(session, self._expanded(named[1]).strip('"'), suffix)] = unknown
            if line.store is not None:
                postestimation.eststo(session, self._expanded(line.store))

    def _leave_undefined(self, line: Line) -> None:
        """Skip a definition whose value cannot be had."""
        session, scope, unknown = self._session, _SCOPES[line.word], Unknown(self._number, line.word)
        self._skipped[self._number] = line
        target = (
            re.sub(r"^(de\w*|input|\w+names?|accum)\s+(?=[\w`$])|^[+-]+", "", line.rest)
            if scope in ("scalar", "matrix")
            else line.rest.lstrip("+-")
        )
        if re.match(r"(row|col)\w*\s+[\w`$]", line.rest) and scope == "matrix":
            return
        written = re.match(rf"(?:\w|{REFERENCE.pattern})*", target)
        name = self._expanded(written[0] if written else "")
        if scope in session.macros.texts:
            session.macros.texts[scope][name] = unknown
        else:
            session.memory.named[name] = unknown
