"""Rows of a tidy table as points with intervals, or as a grid of colours.

Each artist's ``gid`` names what it shows: "estimate", "conf", "band", "reference", "missing" or "lone".
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from didml._types import Floats
from didml.report import canvas

if TYPE_CHECKING:
    from matplotlib.axes import Axes

FAINT = 0.45
_MISSING = "#BBBBBB"
_LONE = "Rests on 1 or 2 clusters, assumed as noisy as untreated ones"
_RING: dict[str, Any] = {"marker": "o", "mfc": "none", "mew": 0.8, "linestyle": "none"}


def is_reference(rows: pd.DataFrame) -> np.ndarray:
    """Rows that are zero by construction."""
    return ((rows["estimate"] == 0) & rows["std_error"].isna()).to_numpy()


def is_lone(rows: pd.DataFrame) -> np.ndarray:
    """Rows that rest on one or two clusters."""
    return rows["lone"].eq(True).to_numpy() if "lone" in rows else np.zeros(len(rows), dtype=bool)


def ring(ax: "Axes", across: Any, up: Any, rows: pd.DataFrame, size: float = 11) -> None:
    """Circle those of the rows that rest on one or two clusters, and say so in the legend."""
    if (lone := is_lone(rows)).any():
        ax.plot(np.asarray(across)[lone], np.asarray(up)[lone], color="black", ms=size, gid="lone", **_RING)
        explain_lone(ax)


def explain_lone(ax: "Axes") -> None:
    ax.plot([], [], color="black", ms=9, label=canvas.literal(_LONE, 36), **_RING)


def has_band(rows: pd.DataFrame) -> bool:
    """Whether the uniform band adds anything to the pointwise intervals."""
    return bool((rows["band_high"] - rows["conf_high"] > 1e-6 * rows["std_error"]).any())


def scale_for(number: int) -> float:
    """How much to shrink marks so that this many fit side by side."""
    return float(np.clip(36 / max(number, 1), 0.4, 1))


def points(
    ax: "Axes",
    places: Floats,
    rows: pd.DataFrame,
    colour: Any = canvas.BLUE,
    marker: str = "o",
    label: str | None = None,
    scale: float = 1.0,
    horizontal: bool = False,
    alpha: float = 1.0,
) -> None:
    """Estimates with a thick pointwise interval and a thin uniform band.

    Missing ones get a cross on the axis, and those that rest on one or two clusters a ring.
    """

    def draw(gid: str, at: Floats, values: Floats, **style: Any) -> None:
        if len(at) or "label" in style:
            ax.plot(*((values, at) if horizontal else (at, values)), color=colour, alpha=alpha, gid=gid, **style)

    values, reference = rows["estimate"].to_numpy(), is_reference(rows)
    missing = np.isnan(values)
    known = ~missing & ~reference
    for name, width in (("band", 0.9), ("conf", 2.6)):
        ends = np.column_stack([rows[f"{name}_low"], rows[f"{name}_high"], np.full(len(rows), np.nan)])[known]
        draw(name, np.repeat(places[known], 3), ends.ravel(), linewidth=width * scale, solid_capstyle="butt")
    dots: dict[str, Any] = {"linestyle": "none", "marker": marker, "zorder": 3}
    named = {} if label is None else {"label": canvas.legend_label(label)}
    size = 6.5 * scale**0.7
    draw("estimate", places[known], values[known], ms=size, mec="white", mew=0.6 * scale, **dots, **named)
    draw("reference", places[reference], values[reference], ms=0.8 * size, mfc="white", **dots)
    lone = known & is_lone(rows)
    draw("lone", places[lone], values[lone], ms=1.75 * size, zorder=3, **_RING)
    edge = ax.get_yaxis_transform() if horizontal else ax.get_xaxis_transform()
    crosses = dots | {"marker": "x", "transform": edge, "scalex": False, "scaley": False}
    draw("missing", places[missing], np.full(missing.sum(), 0.03), ms=0.8 * size, **crosses)


def series(
    ax: "Axes",
    places: Floats,
    rows: pd.DataFrame,
    groups: np.ndarray,
    names: Sequence[str],
    colours: Sequence[Any] = canvas.COLOURS,
    joined: bool = False,
    faint: np.ndarray | None = None,
) -> Floats:
    """Several sets of points side by side at each place, and where each went.

    `groups` indexes `names`, and `faint` marks rows to fade.
    """
    faint = np.zeros(len(rows), dtype=bool) if faint is None else faint
    width = canvas.step(places) * min(0.18, 0.75 / len(names))
    scale = scale_for(int(1.3 * len(names) * (np.ptp(places) / canvas.step(places) + 1)))
    places = places + (groups - (len(names) - 1) / 2) * width
    for group, name in enumerate(names):
        chosen = groups == group
        colour, marker = colours[group % len(colours)], canvas.MARKERS[group % len(canvas.MARKERS)]
        if joined:
            ax.plot(places[chosen], rows["estimate"][chosen], color=colour, linewidth=0.7, alpha=0.5)
        points(ax, places[chosen & faint], rows[chosen & faint], colour, marker, scale=scale, alpha=FAINT)
        points(ax, places[chosen & ~faint], rows[chosen & ~faint], colour, marker, name, scale)
    return places


def shade_rows(ax: "Axes", places: Floats, rows: pd.DataFrame) -> None:
    """Mark single rows as lying in the window of anticipation, where cohorts enter it at different places."""
    if len(rows):
        ends = rows["band_low"], rows["band_high"]
        ax.vlines(places, *ends, linewidth=6, alpha=0.3, **canvas.ANTICIPATION)


def explain(ax: "Axes", rows: pd.DataFrame, level: float | None) -> None:
    """Add legend entries for the kinds of mark that these rows have."""
    share = "" if level is None else f"{level * 100:g}% "
    entries: list[tuple[Any, str, dict[str, Any]]] = [
        (is_reference(rows).any(), "Reference", {"marker": "o", "ms": 5.6, "mfc": "white", "linestyle": "none"}),
        (rows["estimate"].isna().any(), "No estimate", {"marker": "x", "ms": 5.6, "linestyle": "none"}),
        (rows["std_error"].notna().any(), f"{share}interval", {"linewidth": 2.6, "solid_capstyle": "butt"}),
        (has_band(rows), f"{share}uniform band", {"linewidth": 0.9}),
    ]
    for present, label, style in entries:
        if present:
            ax.plot([], [], color=canvas.GREY, label=canvas.literal(label), **style)
    if is_lone(rows).any():
        explain_lone(ax)


def grid(
    ax: "Axes", values: Floats, meaning: str, columns: Sequence[str], rows: Sequence[str], thin: bool = False
) -> None:
    """A matrix as coloured cells, white at zero and grey where it is NaN, with a colour bar."""
    from matplotlib import colormaps
    from matplotlib.ticker import MaxNLocator

    limit = float(np.abs(values[np.isfinite(values)]).max(initial=0)) or 1.0
    colours = colormaps["RdBu_r"].with_extremes(bad=_MISSING)
    edges = [np.arange(size + 1) - 0.5 for size in values.shape[::-1]]
    mesh = ax.pcolormesh(*edges, np.ma.masked_invalid(values), cmap=colours, vmin=-limit, vmax=limit)
    # Vector files of large grids are slow, and viewers draw seams between the cells.
    mesh.set_rasterized(values.size > 2500)
    bar = ax.figure.colorbar(mesh, ax=ax, fraction=0.05, pad=0.02, ticks=MaxNLocator(6, steps=[1, 2, 5, 10]))
    bar.set_label(canvas.literal(meaning, canvas.room(ax, "y") + 4))
    bar.ax.spines[:].set_visible(False)
    ax.spines[:].set_visible(False)
    canvas.name_rows(ax, rows, thin)
    canvas.name_columns(ax, columns)
    ax.set_xlim(edges[0][0], edges[0][-1])


def flag_cells(ax: "Axes", across: np.ndarray, down: np.ndarray, rows: pd.DataFrame, level: float) -> None:
    """On a grid, mark the reference cells, those whose uniform band excludes zero, and the lone ones."""
    size = float(np.clip(130 / (max(across.max(), down.max()) + 1), 1.5, 5))
    clear = ((rows["band_low"] > 0) | (rows["band_high"] < 0)).to_numpy()
    for gid, chosen, label, face, edge in (
        ("band", clear, f"{level * 100:g}% uniform band excludes zero", "black", "white"),
        ("reference", is_reference(rows), "Reference", "white", "black"),
    ):
        if chosen.any():
            style: dict[str, Any] = {
                "ms": size,
                "mfc": face,
                "mec": edge,
                "mew": size / 8,
                "label": canvas.literal(label),
            }
            ax.plot(across[chosen], down[chosen], "o", gid=gid, **style)
    ring(ax, across, down, rows, 2.2 * size)
    if len(rows.dropna(subset="estimate")) < (across.max() + 1) * (down.max() + 1):
        ax.plot([], [], "s", color=_MISSING, label="No estimate")
