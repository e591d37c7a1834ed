"""esttab: stored estimates side by side, through maketables."""

import fnmatch
import os
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd

from didml.compat.stata import files
from didml.compat.stata.graphs import known_options
from didml.compat.stata.language.dataset import CapturableError
from didml.compat.stata.language.functions import real
from didml.compat.stata.language.memory import Unknown, entry
from didml.compat.stata.language.syntax import parse_command, unquote, words
from didml.compat.stata.output import Output
from didml.compat.stata.session import Posted, Session, Skip
from didml.errors import DataError, examples
from didml.report.tables import protect

_OPTIONS = "b se t z p ci star NOSTAR Keep Drop MTItles TItle COEFlabels VARLabels Replace Append NOOBS"
_FORMATS = {".tex": "tex", ".html": "html", ".htm": "html"}


@dataclass(frozen=True, eq=False)
class _Column:
    """One output in maketables' plug-in protocol."""

    __maketables_coef_table__: pd.DataFrame
    __maketables_depvar__: str
    observations: int | None

    def __maketables_stat__(self, key: str) -> int | None:
        return self.observations if key == "N" else None


def esttab(session: Session, text: str) -> list[Output]:
    """``esttab [names] [using file]``, with t statistics unless ``se``, ``p`` or ``ci`` is given."""
    command = parse_command(text)
    listed, *file = re.split(r"\busing\b", command.body, maxsplit=1)
    outputs, options = _chosen(session, listed), known_options(command.options, _OPTIONS, session.notes)
    if file:
        name = unquote(file[0])
        kind = _FORMATS.get(os.path.splitext(name)[1].lower())
        if kind is None or "append" in options:
            session.notes.warn(f"esttab writes only whole .tex and .html files, so {name} was not written.")
        else:
            written = _table(outputs, options, protect).make(kind)
            files.write(session, name, str(written).encode(), "replace" in options)
    table = _table(outputs, options, str)
    header = (unquote(options["title"]),) if "title" in options else ()
    return [Output("esttab", (*header, *_lines(table.df), table.notes), "")]


def _chosen(session: Session, listed: str) -> dict[str, Output]:
    if "(" in listed:
        raise Skip
    found: dict[str, Posted | Unknown | None] = {}
    for pattern in listed.replace("_all", "*").split() or session.tabled or ["."]:
        names = fnmatch.filter(session.stored, pattern)
        found |= {name: session.stored[name] for name in names}
        if not names:
            found[pattern] = session.posted if pattern == "." else entry(session.stored, pattern)
    if absent := [name for name, posted in found.items() if posted is None]:
        raise CapturableError(f"no estimates are stored as {examples(absent)}.")
    outputs = {name: posted.output for name, posted in found.items() if isinstance(posted, Posted)}
    if not outputs:
        raise Skip
    if len(outputs) < len(found):
        left_out = examples([name for name in found if name not in outputs], 12)
        session.notes.warn(f"esttab leaves out {left_out}, which skipped lines would have made.")
    return outputs


def _table(outputs: Mapping[str, Output], options: Mapping[str, str], literal: Callable[[str], str]) -> Any:
    import maketables

    pairs = words(options.get("coeflabels", options.get("varlabels", "")))
    labels, columns = dict(zip(pairs[::2], pairs[1::2], strict=False)), []
    for output in outputs.values():
        rows = output.table().rename(columns={"z": "t"})
        keep, drop = (options.get(key, default).split() for key, default in (("keep", "*"), ("drop", "")))
        rows = rows.loc[[_matches(name, keep) and not _matches(name, drop) for name in rows.index]]
        # maketables reads a colon as an interaction.
        names = [literal(labels.get(name, name).replace(":", " ")) for name in rows.index]
        rows = rows.set_axis(pd.Index(names, name="Coefficient"))
        columns.append(_Column(rows[~rows.index.duplicated()], literal(output.outcome), output.observations))
    if not any(len(column.__maketables_coef_table__) for column in columns):
        raise DataError("keep() and drop() leave no coefficient. After estat, add the option post before storing.")
    below = next((key for key in ("se", "p", "ci") if key in options), "t")
    digits = _digits(options.get("b", ""), 3)
    below_digits = _digits(options.get(below, ""), 2 if below == "t" else digits)
    second = f"[ll:.{below_digits}f, ul:.{below_digits}f]" if below == "ci" else f"({below}:.{below_digits}f)"
    levels = sorted(level for level in map(real, options.get("star", "").split()) if 0 < level < 1)
    levels = levels or [0.001, 0.01, 0.05]
    starred = "nostar" not in options and len(levels) == 3
    described = {"t": "t statistics", "se": "Standard errors", "p": "p-values", "ci": "Confidence intervals"}[below]
    stars = (
        ", ".join(f"{'*' * (3 - at)} p<{level:g}" for at, level in reversed(list(enumerate(levels)))) if starred else ""
    )
    heads = [*words(options.get("mtitles", "")), *list(outputs)[len(words(options.get("mtitles", ""))) :]]
    return maketables.ETable(
        columns,
        coef_fmt=f"b:.{digits}f{'*' * starred} \n {second}",
        signif_code=levels if starred else None,
        model_stats=[] if "noobs" in options else ["N"],
        model_heads=[literal(head) for head in heads[: len(columns)]],
        caption=literal(unquote(options["title"])) if "title" in options else None,
        notes=literal(f"{described} below the estimates. {stars}".strip()),
    )


def _matches(name: str, patterns: list[str]) -> bool:
    return any(fnmatch.fnmatchcase(part, pattern) for pattern in patterns for part in (name, name.rpartition(":")[2]))


def _digits(text: str, default: int) -> int:
    """The decimals of ``b(3)`` or ``b(%9.3f)``."""
    match = re.fullmatch(r"(?:%[0-9]*\.)?([0-9])(?:fc?)?", text)
    return int(match[1]) if match else default


def _lines(table: pd.DataFrame) -> list[str]:
    """maketables' cells as text, with each statistic under its estimate."""
    rows = [["", *table.columns.get_level_values(level)] for level in range(table.columns.nlevels)]
    for (_, name), cells in table.iterrows():
        upper, _, lower = zip(*(str(cell).partition("\n") for cell in cells), strict=True)
        rows += [[name, *upper], *([["", *lower]] if any(lower) else [])]
    return [
        line.rstrip() for line in pd.DataFrame(rows).map(str.strip).to_string(header=False, index=False).split("\n")
    ]
