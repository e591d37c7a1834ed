"""Text, plots, tables and the HTML page."""

from didml.report.comparison import plot_event_studies
from didml.report.page import report

# The function `didml.report` hides this package. Sharing its names keeps `didml.report.plots` and the like in reach.
report.__dict__ = globals()

__all__ = ["plot_event_studies", "report"]
