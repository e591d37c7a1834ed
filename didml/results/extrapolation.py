"""The effect on units that were not treated."""

from dataclasses import dataclass

from didml.report import text
from didml.results.result import Result

_ASSUMPTION = (
    "This assumes that the CATT carries over: that new units would respond as treated units with the same covariates "
    "did. Parallel trends does not imply that, and the interval does not allow for its failure."
)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Extrapolation(Result):
    """The result of `extrapolate`: the effect on the new units, that on the treated, and their difference."""

    def _conclusions(self) -> list[str]:
        if (overall := self.overall) is None:
            return [_ASSUMPTION]
        return [f"Effect on the new units: {text.describe_overall(overall, self._about.spec.level)}", _ASSUMPTION]
