"""Building the report's panels. One that the data do not allow gives the reason in its place."""

from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING

from didml.errors import DataError
from didml.report import page
from didml.report.page import Panel
from didml.results.guard import Unusable

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# One step of a report, which makes a panel or several.
Step = Callable[[], Panel | list[Panel]]


def panels_or_reason(build: Step, title: str = "") -> list[Panel]:
    """The panels, or a single one that says why the data do not allow them.

    This is the one place where the report catches a `DataError`. `Unusable` goes through: it stands for a bug or an
    edited file, which a page must not pass off as a limit of the design.
    """
    try:
        return built if isinstance(built := build(), list) else [built]
    except Unusable:
        raise
    except DataError as error:
        return [Panel(title, reason=str(error))]


def attempt(title: str, build: Callable[[], Panel]) -> Panel:
    """The panel under this title, or the reason why there is none."""
    return panels_or_reason(lambda: [replace(build(), title=title)], title)[0]


def picture(title: str, guide: str, plot: Callable[..., "Axes"]) -> Panel:
    """A panel that has only a plot, and a guide to reading it."""
    return attempt(title, lambda: Panel(guide=guide, figure=page.image(plot)))
