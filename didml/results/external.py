"""An event study that was estimated elsewhere."""

from dataclasses import dataclass

import pandas as pd

from didml.errors import DataError
from didml.results.result import Result


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ExternalStudy(Result):
    """Estimates keyed by `event`, known only with their covariance matrix."""

    def influence(self) -> pd.DataFrame:
        """Not available: there are no units behind these estimates.

        Examples
        --------
        >>> import didml, numpy as np, pandas as pd
        >>> study = didml.event_study(pd.Series({-2: 0.01, 0: 0.3}), 0.01 * np.eye(2))
        >>> study.influence()  # doctest: +IGNORE_EXCEPTION_DETAIL
        Traceback (most recent call last):
        DataError: This event study was made from estimates
        """
        raise DataError("This event study was made from estimates, so it has no units' influence. Use vcov().")
