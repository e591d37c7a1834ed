"""csdid_plot, drawn by didml's own plots, and graph export."""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from didml._types import Floats
from didml.compat.stata.estat import NATIVE_KINDS, Estimation
from didml.compat.stata.output import Output
from didml.compat.stata.syntax import Command, number, parse_options, unquote
from didml.errors import DataError, examples
from didml.inference.estimates import Estimates
from didml.results.fit import aggregate_keys

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_FORMATS = (".png", ".pdf", ".svg", ".eps")


def csdid_plot(command: Command, estimation: Estimation, last: Output) -> "Axes":
    """Plot the last table by event time, cohort or period, or with ``group()`` one cohort's cells."""
    command.refuse("if", "in", "weights")
    if command.body:
        raise DataError(f"csdid_plot takes only options, not {command.body!r}.")
    options = parse_options(command.options, "Group() TItle() XTItle() YTItle()")
    if "group" in options:
        kind, (keys, estimates) = "event", _cohort(options["group"], estimation, last)
    elif last.kind in ("event", "group", "calendar") and last.estimates and last.keys is not None:
        kind, keys = NATIVE_KINDS[last.kind], last.keys
        estimates = last.estimates.take(slice(-len(keys), None))
    else:
        raise DataError("csdid_plot needs group(#), or estat event, group or calendar before it.")
    fit, title = estimation.fit, f"Cohort {options['group']}" if "group" in options else f"ATT by {last.kind}"
    result = fit._derive(
        "plot()", kind=kind, title=title, _keys=aggregate_keys(fit._data, kind, keys), _estimates=estimates
    )
    axes = result.plot()
    for option, label in (("title", axes.set_title), ("xtitle", axes.set_xlabel), ("ytitle", axes.set_ylabel)):
        if option in options:
            label(unquote(options[option]), parse_math=False)
    return axes


def export(command: Command, axes: "Axes") -> None:
    """``graph export file [, replace]``. Only image files can be written."""
    command.refuse("if", "in", "weights")
    options = parse_options(command.options, "replace")
    path = Path(unquote(command.body))
    if path.suffix.lower() not in _FORMATS:
        raise DataError(f"graph export writes {', '.join(_FORMATS)} files, not {str(path)!r}.")
    figure: Any = axes.figure
    try:
        with path.open("wb" if "replace" in options else "xb") as file:
            figure.savefig(file, format=path.suffix[1:].lower(), dpi=150)
    except FileExistsError:
        raise DataError(f"file {path} already exists. Add the option replace.") from None
    except (OSError, ValueError) as error:
        raise DataError(f"file {path} cannot be written: {error}") from None


def _cohort(text: str, estimation: Estimation, last: Output) -> tuple[Floats, Estimates]:
    effects = estimation.effects
    if last.kind == "attgt" and last.estimates:
        effects = replace(effects, estimates=last.estimates)
    own = effects.known & (effects.cohort == number("group", text, 0, 1e15))
    if not own.any():
        cohorts = np.unique(effects.cohort[effects.known]).tolist()
        raise DataError(f"group({text}) is no estimated cohort. Choose from {examples(cohorts, 12)}.")
    return effects.event[own], effects.estimates.take(own)
