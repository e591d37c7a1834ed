"""Several results as one."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from didml._types import Floats
from didml.results.result import Result


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class JointResult(Result):
    """The rows of several results, keyed by `result` and `term`, with the covariances between them.

    Each row keeps its own standard error, p-value and interval. The band and `p_adjusted` treat all rows as one family.
    """

    # Each row's own. Simulating them again from the joint model would move them by simulation error.
    _p_values: Floats
    _critical_values: Floats

    def tidy(self) -> pd.DataFrame:
        """One row for each estimate, with Romano and Wolf's `p_adjusted`.

        Examples
        --------
        >>> import didml
        >>> data = didml.simulate.staggered(800)
        >>> fit = didml.att_gt("y ~ 1", data, unit="unit", time="time", cohort="cohort")
        >>> didml.joint({"all": fit.aggregate("simple"), "early": fit.aggregate("simple", 0, 0)}).tidy()["term"][1]
        'early: ATT'
        """
        table = super().tidy()
        estimate, half = table["estimate"], self._critical_values * table["std_error"]
        band = half * np.maximum((table["band_high"] - estimate) / (table["conf_high"] - estimate), 1)
        intervals = {"conf_low": estimate - half, "conf_high": estimate + half}
        return table.assign(p_value=self._p_values, **intervals, band_low=estimate - band, band_high=estimate + band)

    def _shown(self, labelled: bool = False) -> pd.DataFrame:
        return super()._shown(labelled).drop(columns="result")

    def _lines(self) -> list[str]:
        return [*super()._lines(), "p_adjusted is Romano and Wolf's, for all the rows as one family."]
