"""Skip lines: list them, and make all that they would have changed unknown.

A skipped line is read only for the names in it. Where a name holds an unknown macro, ``*`` takes that one's place, and
every name that fits is marked. In doubt, more is marked rather than less.
"""

import contextlib
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace

from didml.compat.stata import changes, commands
from didml.compat.stata.catalogue import LIKE_CSDID, NEAREST, SKIPPED, Effect, look_up
from didml.compat.stata.estimation.estat import KINDS
from didml.compat.stata.language.blocks import Line, Node, parse, parse_line
from didml.compat.stata.language.macros import REFERENCE
from didml.compat.stata.language.memory import Unknown, UnknownFunction, Unsupported, mark_unknown
from didml.compat.stata.review import CONTROL, action_of, is_dispensable, nearest_command
from didml.compat.stata.session import Posted, Session
from didml.errors import DataError, count, examples

# The most lines that one error message lists.
_MOST_NAMED = 60
_CHECKS = ("assert", "isid", "conf", "confi", "confir", "confirm")
_MATA_FUNCTION = re.compile(r"^(void|function|real|string|numeric|transmorphic)\b[\w ]* \w+ *\(", re.MULTILINE)


class Undecided(Exception):
    """It is unknown whether the rest of the file (``exit``), loop (``continue``) or block (``capture``) would run."""

    def __init__(self, extent: str, cause: Unknown) -> None:
        super().__init__(extent)
        self.cause = cause


class Skipper:
    """Keeps the lines that one do-file skipped, and the estimations among them that must end it in an error."""

    def __init__(self, session: Session) -> None:
        self._session = session
        self._skipped: dict[int, Line] = {}
        self._left_out: dict[int, str] = {}
        self._unsupported: dict[int, str] = {}
        self._reasons: dict[int, str] = {}
        self._programs: dict[str, Node] = {}
        self._mata_functions = ""
        self._captures = 0
        self.last_cause: Unknown | None = None

    def skip(self, node: Node, why: DataError | Unknown | None = None) -> None:
        """Skip a line or a block, because of an error or something unknown, or else because it is always skipped."""
        line = parse_line(self._session.macros.outline(node.text))
        cause = why if isinstance(why, Unknown) else why.cause if isinstance(why, Unsupported) else None
        if node.body is None:
            dispensable = line.word in commands.COMPANIONS or changes.only_defines_or_shows(line)
        else:
            dispensable = is_dispensable(node, fits_models=True)
        if isinstance(why, DataError):
            dispensable &= not isinstance(why, UnknownFunction) or line.word in commands.COMPANIONS
            if cause is None:
                cause = Unknown(node.line, line.word, "" if dispensable else str(why))
                self._reasons.setdefault(node.line, str(why))
            elif not (cause.reason or dispensable):
                cause = replace(cause, reason="write the value out, or prepare the data in Stata.")
            if not dispensable:
                self._unsupported.setdefault(node.line, str(why))
            # A regression is no loss if it needs only what a line that is always skipped would have made.
            if cause.reason and node.body is None and self._estimates(line):
                self._left_out.setdefault(node.line, str(why))
        self.last_cause = cause if cause and cause.reason else self.last_cause
        extents = self._mark(node, cause, certain=node.body is None)
        if cause and self._captures and line.word in _CHECKS and not line.captured:
            extents.add("capture")
        for extent in ("exit", "continue", "capture"):
            if cause and extent in extents:
                raise Undecided(extent, cause)

    def skip_all(self, nodes: Sequence[Node], cause: Unknown | None) -> set[str]:
        """Skip lines that may or may not have run. Returns which of ``exit`` and ``continue`` are among them."""
        session, extents, snapshot = self._session, set(), None
        for node in nodes:
            line = parse_line(node.text)
            if line.word == "preserve" and snapshot is None:
                snapshot = session.data, session.preserved
            extents |= self._mark(node, cause, certain=False)
            if line.text == "restore" and snapshot is not None:
                (session.data, session.preserved), snapshot = snapshot, None
        return extents

    @contextlib.contextmanager
    def within_capture(self, captured: bool) -> Iterator[None]:
        """In a block under ``capture``, a check that cannot be made may have ended the block."""
        self._captures += captured
        try:
            yield
        finally:
            self._captures -= captured

    def _mark(self, node: Node, cause: Unknown | None, certain: bool) -> set[str]:
        session, written = self._session, parse_line(node.text)
        line = parse_line(session.macros.outline(node.text))
        unknown = cause or Unknown(node.line, line.word)
        if isinstance(session.posted, Unknown) and line.word in ("estat", "csdid_estat"):
            unknown = cause or session.posted
        for match in REFERENCE.finditer(node.text):
            if match["counter"]:
                session.macros.texts["local"][match["counter"].strip("+-")] = unknown
        action = None if line.word in CONTROL else action_of(line)
        if line.captured:
            # A do-file asks whether a command is installed so as to install it, which is never needed here.
            harmless = line.word == "which" or (action is None and node.body is None)
            session.memory.named["_rc"] = 0.0 if harmless and (certain or not cause) else unknown
        if node.body is not None and action is not Effect.MATA:
            return self._mark_block(node, line, cause)
        if line.word in ("exit", "continue"):
            return {line.word} if line.word == "continue" or line.rest.partition(",")[0].strip() in ("", "0") else set()
        if action is None:
            return set()
        self._skipped[node.line] = written if "*" in line.word else line
        if cause and not certain and self._estimates(line) and (cause.reason or line.word not in commands.COMPANIONS):
            self._left_out.setdefault(node.line, str(cause.error("the condition for this line")))
        if line.word in self._programs:
            self._call(line.word, unknown)
        elif action is Effect.MATA:
            code = session.macros.outline("\n".join([line.rest, *node.enclosed, *_texts(node.body or ())]))
            changes.of_mata(session, f"{self._mata_functions}\n{code}", unknown)
            self._mata_functions += f"\n{code}" * bool(_MATA_FUNCTION.search(code))
        elif node.enclosed and "program".startswith(line.word):
            self._programs[re.sub(r"^de\w*\s+(?=\w)|\s*,.*", "", line.rest)] = node
        else:
            changes.of_line(session, line, action, unknown, certain)
            # A prefix that didml does not know, such as "frame other:", may stand before an estimation.
            inner = re.search(r":\s*(\w.*)", line.rest) if action in (Effect.DATA, Effect.UNKNOWN_COMMAND) else None
            if inner and callable(action_of(parse_line(inner[1]))):
                self._mark(Node(node.line, inner[1]), replace(unknown, command=line.word), certain=False)
                self._skipped[node.line] = line
        return set()

    def _mark_block(self, node: Node, line: Line, cause: Unknown | None) -> set[str]:
        is_loop = CONTROL.get(line.word) in ("foreach", "forvalues", "while")
        locals_, counter = self._session.macros.texts["local"], re.match(r"\w+", line.rest)
        name = counter[0] if counter and is_loop and line.word != "while" else None
        if name:
            locals_[name] = cause or Unknown(node.line, line.word)
        if line.word and line.word not in CONTROL:
            self._mark(replace(node, body=None), cause, certain=False)
        extents = self.skip_all(node.body or (), cause) | self.skip_all(node.otherwise, cause)
        # A later pass sees the macros that the first one changed.
        if is_loop and cause and any(parse_line(text).word in changes.SCOPES for text in _texts(node.body or ())):
            self.skip_all(node.body or (), cause)
        if name:
            locals_[name] = ""
        return extents - {"continue"} if is_loop else extents

    def _call(self, name: str, unknown: Unknown) -> None:
        """A program of this file changes what its lines would change. Its own locals are all unknown."""
        texts, program = self._session.macros.texts, self._programs.pop(name)
        outer, texts["local"] = texts["local"], {"*": unknown}
        listed, left_out = dict(self._skipped), dict(self._left_out)
        try:
            self.skip_all(parse("\n".join(program.enclosed)), unknown)
        except DataError:
            changes.of_line(self._session, Line(name, ""), Effect.DO_FILE, unknown, certain=False)
        # The program's statements have lost their line numbers, so the call stands for them.
        if self._left_out != left_out:
            left_out.setdefault(unknown.line, f"{name} is a program, and didml runs none. Write its lines out.")
        texts["local"], self._programs[name], self._skipped, self._left_out = outer, program, listed, left_out
        self._session.memory.returned["r"] = unknown
        self._session.post(unknown)
        if any("c_local" in text for text in program.enclosed):
            mark_unknown(outer, "*", unknown)

    def _estimates(self, line: Line) -> bool:
        """Whether a line would have printed estimates of a kind that didml computes."""
        if line.word in ("estat", "csdid_estat"):
            posted = self._session.posted
            if isinstance(posted, Unknown) and posted.command in LIKE_CSDID and not posted.reason:
                return False
            if isinstance(posted, Posted) and (posted.cells or not posted.output.companion):
                return posted.cells is None
            return re.split(r"\W", line.rest)[0] in KINDS
        word = line.word
        if word not in self._programs and word not in CONTROL and action_of(line) is Effect.UNKNOWN_COMMAND:
            word = nearest_command(word)
        is_model = word in commands.COMPANIONS and SKIPPED.get(word) is Effect.MODEL
        return "*" in line.word or word in commands.DID_TABLES or is_model

    def problems(self, has_tables: bool) -> list[str]:
        """The estimations that were left out. A file without any fails if a line was not supported."""
        named = self._left_out if self._left_out or has_tables else self._unsupported
        texts = [f"line {number}: {text}" for number, text in sorted(named.items())][:_MOST_NAMED]
        if self._left_out:
            texts.append(f"{count(len(named), 'estimation')} {'was' if len(named) == 1 else 'were'} left out.")
        return texts

    def report(self) -> dict[int, str]:
        """Put one list of the skipped lines in the notes, by command, and return their texts by number."""
        skipped, notes = dict(sorted(self._skipped.items())), self._session.notes
        numbers: dict[str, list[int]] = {}
        for number, line in skipped.items():
            numbers.setdefault(line.word, []).append(number)
        listed = []
        for word, lines in numbers.items():
            remarks = [f"line{'s' * (len(lines) > 1)} {examples(lines, 8)}"]
            reasons = [self._reasons.get(number) for number in lines]
            if (reason := next(filter(None, reasons), "")) and word in commands.COMPANIONS:
                remarks.append(re.split(r"\.(?: [A-Z]|$)", reason)[0])
            remarks += [f"the nearest native call is {NEAREST[word]}"] if word in NEAREST else []
            listed.append(f"{word} ({'; '.join(remarks)})")
        if skipped:
            fits = any(look_up(SKIPPED, line.word, line.rest) is Effect.MODEL for line in skipped.values())
            report = notes.warn if fits or self._unsupported or self._left_out else notes.add
            report(f"Skipped {count(len(skipped), 'line')}, on which no number here depends: {', '.join(listed)}.")
        return {number: line.text for number, line in skipped.items()}


def _texts(nodes: Sequence[Node]) -> Iterator[str]:
    for node in nodes:
        yield node.text
        yield from _texts((node.body or ()) + node.otherwise)
