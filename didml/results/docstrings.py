"""The arguments and examples that many methods share, written once."""

import re
import textwrap
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

_Documented = TypeVar("_Documented", bound=Callable[..., Any])


def filled_from(parts: Mapping[str, str]) -> Callable[[_Documented], _Documented]:
    """A decorator that replaces each line ``{name}`` of a docstring by that part, at the same indentation."""

    def part(line: re.Match[str]) -> str:
        return textwrap.indent(textwrap.dedent(parts[line[2]]).strip(), line[1])

    def fill(item: _Documented) -> _Documented:
        if item.__doc__:  # Python's -OO option removes docstrings.
            item.__doc__ = re.sub(r"^( *)\{(\w+)\}$", part, item.__doc__, flags=re.MULTILINE)
        return item

    return fill


def _example(estimator: str, formula: str, name: str = "fit", options: str = "") -> str:
    """The start of an Examples section, which fits an estimator to a small simulated panel."""
    return f"""
        Examples
        --------
        >>> import didml
        >>> data = didml.simulate.staggered(800)
        >>> columns = dict(unit="unit", time="time", cohort="cohort")
        >>> {name} = didml.{estimator}("{formula}", data, **columns{options})
    """


documented = filled_from(
    {
        "ax": """
            ax : matplotlib Axes, optional
                Where to draw. By default, a new figure.
        """,
        "by": """
            by : {None, "event"}
                With "event", each event time is analysed separately. By default they are pooled.
        """,
        "better": """
            better : {None, "higher", "lower"}
                Which direction of the outcome is a gain. With it, units are ranked by their gain and not their effect.
        """,
        "event_window": """
            min_event, max_event : number, optional
                The first and last event time to use. By default, there is no limit.
        """,
        "bins": """
            bins : list of (first, last), optional
                With "event", give one row for each of these ranges: the plain mean of its event times. Both ends are
                included, and None leaves one open. The rows carry their `min_event` and `max_event`.
        """,
        "placebo_window": """
            min_event, max_event : number, optional
                The first and last event time to use. By default, all from adoption on. Those before adoption give
                placebo estimates, and first in `tests` a joint test that they are zero. Placebos are never pooled
                with effects: without `by`, they get separate rows.
        """,
        "leads": """
            leads : int, optional
                How many event times before adoption get an indicator. By default half of them, and at most five.
        """,
        "new_units": """
            newdata : table or path
                One row for each new unit, with the fit's covariates as they are before treatment. A warning names the
                columns in which they lie outside the treated units' range.
            event : number
                The time since adoption.
        """,
        "target": """
            target : number or dict, optional
                The effect to analyse: an event time, or weights by event time. By default, the mean over event times
                from 0 on.
            term : str or pair, optional
                In a result with ``by="event"``, the slope or the group. A pair, or ``"a - b"``, means the first minus
                the second.
        """,
        "att_gt_example": _example("att_gt", "y ~ x1"),
        "mldid_example": _example("mldid", "y ~ x1 + x2"),
        "forest_example": _example("forest", "y ~ x1 + x2", options=", trees=50, pool=False"),
        "twfe_example": _example("twfe", "y ~ 1"),
        "twfe_study_example": _example("twfe", "y ~ 1", options=", event_study=True"),
        "imputation_example": _example("imputation", "y ~ 1"),
        "synthetic_example": _example("synthetic_did", "y ~ 1"),
        "switching_example": _example("switching", "y ~ 1"),
        "compare_example": _example("compare", "y ~ 1", "compared", ', estimators=["att_gt", "imputation"]'),
    }
)
