"""Results as text and as notebook HTML."""

import html
import textwrap
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from didml.errors import plain

if TYPE_CHECKING:
    from didml.results.result import Result

_WIDTH = 100
_MAX_ROWS = 120


def number(value: float) -> str:
    """Four decimals, or four significant digits where those would hide or swamp the value."""
    if np.isnan(value):
        return ""
    if value == 0 or 1e-3 <= abs(value) < 1e4:
        return f"{value:.4f}"
    return f"{value:,.0f}" if 1e4 <= abs(value) < 1e9 else f"{value:.3e}"


def as_strings(table: pd.DataFrame) -> pd.DataFrame:
    """A table's values as they are shown."""
    shown = {}
    for name, column in table.items():
        if str(name).startswith("p_"):
            shown[name] = ["" if np.isnan(p) else "<0.0001" if p < 1e-4 else f"{p:.4f}" for p in column]
        elif column.dtype.kind == "f" and name not in ("cohort", "time", "event"):
            shown[name] = [number(value) for value in column]
        else:
            shown[name] = [plain(value) for value in column.tolist()]
    return pd.DataFrame(shown, columns=table.columns, dtype=object)


def format_table(table: pd.DataFrame) -> str:
    return "\n".join(line.rstrip() for line in as_strings(table).to_string(index=False, max_rows=_MAX_ROWS).split("\n"))


def html_table(table: pd.DataFrame) -> str:
    return as_strings(table).to_html(index=False, border=0, escape=True, max_rows=_MAX_ROWS)


def shown_columns(result: "Result") -> pd.DataFrame:
    """The tidy table without the columns that repeat others."""
    table = result.tidy().drop(columns="statistic")
    if result.kind in ("cells", "event", "cohort", "calendar"):
        table = table.drop(columns="term")
    if table["std_error"].count() < 2:
        table = table.drop(columns=["band_low", "band_high"])
    if "status" in table and (table["status"] == "ok").all():
        table = table.drop(columns="status")
    return table


def conclusions(result: "Result") -> list[str]:
    """The overall effect and the joint tests, one line each."""
    lines = [test.summary() for test in result.tests]
    if (overall := result.overall) is not None and result.kind != "simple":
        interval = (
            f"{result._about.spec.level * 100:g}% interval [{number(overall.conf_low)}, {number(overall.conf_high)}]"
        )
        lines.insert(0, f"Overall: {number(overall.estimate)} (std. error {number(overall.std_error)}), {interval}")
    return lines


def summarise(result: "Result") -> str:
    about = result._about
    width = max(len(name) for name, _ in about.facts) + 2
    blocks = [
        f"{result.title}: {about.name}\n" + "\n".join(f"{name + ':':<{width}}{fact}" for name, fact in about.facts),
        format_table(shown_columns(result)),
        "\n".join(conclusions(result)),
        "\n".join(
            textwrap.fill(note, _WIDTH, initial_indent="Note: ", subsequent_indent=" " * 6) for note in result.notes
        ),
    ]
    return "\n\n".join(block for block in blocks if block)


def notebook_html(result: "Result") -> str:
    def paragraph(lines: list[str]) -> str:
        return f"<p>{'<br>'.join(map(html.escape, lines))}</p>" if lines else ""

    return (
        f'<div class="tex2jax_ignore"><strong>{html.escape(f"{result.title}: {result._about.name}")}</strong>'
        + paragraph([f"{name}: {fact}" for name, fact in result._about.facts])
        + html_table(shown_columns(result))
        + paragraph(conclusions(result))
        + paragraph([f"Note: {note}" for note in result.notes])
        + "</div>"
    )
