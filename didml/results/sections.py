"""The report of a result, from the sections that it lists."""

from didml.report import page
from didml.results.base import Presentable


def render(fit: Presentable, better: str | None = None) -> str:
    """The report's HTML. `better` is the direction of the outcome that is a gain."""
    with page.drawing():
        return page.render(fit._view(), fit._headline(), fit._sections(better))
