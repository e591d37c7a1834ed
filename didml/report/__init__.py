"""Text, plots, tables and the HTML page."""

from didml.report.comparison import plot_event_studies
from didml.report.page import report

__all__ = ["plot_event_studies", "report"]
