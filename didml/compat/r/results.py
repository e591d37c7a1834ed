"""Native results that also answer to R's most used field names."""

from dataclasses import dataclass, fields
from typing import Any, TypeVar

import numpy as np
from scipy import special

from didml._types import Floats
from didml.results.fit import Fit
from didml.results.learned import LearnedFit
from didml.results.result import Result

_R = TypeVar("_R", bound=Result)


def recast(result: Result, result_type: type[_R], **changes: Any) -> _R:
    """The same result as a subclass, with some fields changed or added."""
    return result_type(**{item.name: getattr(result, item.name) for item in fields(result)} | changes)


def call_on(fit: Fit, source: str) -> str:
    """The fit's call, with an expression in place of the data."""
    formula = repr(fit._about.spec.formula)
    return fit.call.replace(f"{formula}, data", f"{formula}, {source}", 1)


def _critical_value(result: Result, uniform: bool) -> float:
    estimates = result._estimates
    return estimates.band_multiple if uniform else float(special.ndtri(0.5 + estimates.sampling.level / 2))


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class GroupTime(Fit):
    """A fit with the fields of did's and triplediff's results, each in the order of `tidy()`."""

    _cband: bool = False

    @property
    def group(self) -> np.ndarray:
        return self._keys["cohort"].to_numpy(copy=True)

    @property
    def t(self) -> np.ndarray:
        return self._keys["time"].to_numpy(copy=True)

    @property
    def att(self) -> Floats:
        return self._estimates.values

    @property
    def se(self) -> Floats:
        return self._estimates.std_errors.copy()

    @property
    def c(self) -> float:
        """The critical value: as in R, uniform with both `cband` and a bootstrap, and otherwise pointwise."""
        return _critical_value(self, self._cband and self._about.spec.bootstrap > 0)

    @property
    def lci(self) -> Floats:
        return self.att - self.c * self.se

    @property
    def uci(self) -> Floats:
        return self.att + self.c * self.se

    @property
    def n(self) -> int:
        return self._data.n_units

    @property
    def W(self) -> float:
        return self.pretest().statistic

    @property
    def Wpval(self) -> float:
        return self.pretest().p_value

    ATT, groups, periods = att, group, t


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class LearnedGroupTime(LearnedFit, GroupTime):
    """A learned fit with the same fields."""


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class TwoPeriods(Fit):
    """A fit of one cell, with the fields of DRDID's result as numbers."""

    @property
    def ATT(self) -> float:
        return self._estimates.interval().estimate

    @property
    def se(self) -> float:
        return self._estimates.interval().std_error

    @property
    def lci(self) -> float:
        return self._estimates.interval().conf_low

    @property
    def uci(self) -> float:
        return self._estimates.interval().conf_high

    @property
    def att_inf_func(self) -> Floats:
        """The influence function, in the order of `influence()`."""
        return self.influence().iloc[:, 0].to_numpy()


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Aggregated(Result):
    """An aggregation with the fields of R's. As there, the simple one has None for those that end in `egt`."""

    _cband: bool = False

    @property
    def overall_att(self) -> float:
        return np.nan if self.overall is None else self.overall.estimate

    @property
    def overall_se(self) -> float:
        return np.nan if self.overall is None else self.overall.std_error

    @property
    def egt(self) -> np.ndarray | None:
        return None if self.kind == "simple" else self._keys.iloc[:, 0].to_numpy(copy=True)

    @property
    def att_egt(self) -> Floats | None:
        return None if self.kind == "simple" else self._estimates.values

    @property
    def se_egt(self) -> Floats | None:
        return None if self.kind == "simple" else self._estimates.std_errors.copy()

    @property
    def crit_val_egt(self) -> float | None:
        """The critical value: uniform if `cband` was set, and otherwise pointwise."""
        return None if self.kind == "simple" else _critical_value(self, self._cband)
