"""Native results that also answer to R's most used field names."""

from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np
from scipy import special

from didml._types import Floats
from didml.compat.asymptotic import split_advice
from didml.compat.r.arguments import DID_DRAWS
from didml.compat.r.departures import note_differences
from didml.compat.r.named import Fields
from didml.data.columns import sort_order
from didml.data.formula.terms import split_formula
from didml.errors import Note, NoteCode, Notes
from didml.inference.pretest import PRETEST, leads_test
from didml.inference.wald import WaldTest
from didml.results import parts
from didml.results.fit import Fit
from didml.results.learned import LearnedFit
from didml.results.result import Result

_F = TypeVar("_F", bound=Fit)
TYPES = {"cohort": "group", "event": "dynamic", "calendar": "calendar", "simple": "simple"}
QUARTILES = Note(
    "As in R, standard errors scale the bootstrap draws' interquartile range. The native call takes their root mean "
    "square, which differs when an estimate depends on few clusters.",
    NoteCode.QUARTILE_BOOTSTRAP,
)
_ANTICIPATION = (
    "As in did 2.5.1, the pre-test (W) takes every cell before adoption, those in the window of anticipation too, so "
    "it rejects if units did anticipate. The native fit's pretest() leaves that window out."
)
# The names of an aggregate's influence functions in did: of its rows, and of its overall effect.
_INFLUENCE = {
    "event": ("dynamic_inf_func_e", "dynamic_inf_func"),
    "cohort": ("selective_inf_func_g", "selective_inf_func"),
    "calendar": ("calendar_inf_func_t", "calendar_inf_func"),
}


def as_in_r(fit: Fit, result_type: type[_F], notes: Notes, source: str = "data", **fields: Any) -> _F:
    """A native fit, made under `holding_advice`, with R's fields and its rule for bootstrap standard errors.

    `source` is the expression that stands for the data in its call.
    """
    spec, effects = parts.spec(fit), parts.effects(fit)
    call = fit.call.replace(f"{spec.formula!r}, data", f"{spec.formula!r}, {source}", 1)
    kept, advice = split_advice(fit.notes, call)
    note_differences(fit, notes)
    if advice:
        notes.warn(advice)
    if spec.anticipation:
        notes.add(_ANTICIPATION)
    if spec.bootstrap:
        notes.add(QUARTILES)
        effects = replace(effects, estimates=effects.estimates.with_sampling(quartiles=True))
    revised = parts.revised(fit, effects=effects, call=call, notes=kept + notes.publish())
    return parts.recast(revised, result_type, **fields)


def did_pretest(fit: Fit) -> WaldTest:
    """did's statistic: every cell before adoption, with its analytic covariance."""
    effects = parts.effects(fit)
    leads = effects.estimates.take(effects.known & ~effects.reference & (effects.event < 0))
    name = PRETEST + " (as in did, with the window of anticipation)" * bool(parts.spec(fit).anticipation)
    return leads_test(leads.with_sampling(inference="asymptotic"), name)


def _critical_value(result: Result, uniform: bool) -> float:
    estimates = parts.estimates(result)
    return estimates.band_multiple if uniform else float(special.ndtri(0.5 + estimates.sampling.level / 2))


def _parameters(result: Result, cband: bool, cohorts: Any, periods: Any) -> Fields:
    spec, size = parts.spec(result), parts.about(result).n_units
    outcome, covariates = split_formula(spec.formula)
    return Fields(
        yname=str(outcome).strip(" `"),
        tname=spec.time,
        idname=spec.unit,
        gname=spec.cohort,
        xformla=f"~ {covariates.strip()}",
        panel=spec.unit_effects,
        control_group=f"{spec.control}treated",
        anticipation=spec.anticipation,
        weightsname=spec.weights,
        alp=round(1 - spec.level, 12),
        bstrap=spec.bootstrap > 0,
        biters=spec.bootstrap or DID_DRAWS,
        clustervars=spec.cluster,
        cband=cband,
        est_method=spec.settings.get("method", spec.estimator),
        base_period=spec.base,
        n=size,
        nG=len(cohorts),
        nT=len(periods),
        glist=np.array(cohorts),
        tlist=np.array(periods),
    )


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class GroupTime(Fit):
    """A fit with the fields of did's and triplediff's results, each in the order of `tidy()`."""

    _cband: bool = False

    @property
    def group(self) -> np.ndarray:
        """The cohort of each group-time effect."""
        return parts.keys(self)["cohort"].to_numpy(copy=True)

    @property
    def t(self) -> np.ndarray:
        """The period of each group-time effect."""
        return parts.keys(self)["time"].to_numpy(copy=True)

    @property
    def att(self) -> Floats:
        """The estimates of ATT(g, t)."""
        return parts.estimates(self).values

    @property
    def se(self) -> Floats:
        """The standard errors of `att`."""
        return parts.estimates(self).std_errors.copy()

    @property
    def c(self) -> float:
        """The critical value: as in R, uniform with both `cband` and a bootstrap, and otherwise pointwise."""
        return _critical_value(self, self._cband and parts.spec(self).bootstrap > 0)

    @property
    def lci(self) -> Floats:
        """The lower confidence limits, ``att - c * se``."""
        return self.att - self.c * self.se

    @property
    def uci(self) -> Floats:
        """The upper confidence limits, ``att + c * se``."""
        return self.att + self.c * self.se

    @property
    def n(self) -> int:
        """The number of units."""
        return parts.data(self).sample_size[1]

    @property
    def alp(self) -> float:
        """The significance level."""
        return self.DIDparams.alp

    @property
    def inffunc(self) -> Floats:
        """The influence functions: a row for each unit, in the order of `influence()`, and a column for each cell."""
        return self.influence().to_numpy()

    @property
    def V_analytical(self) -> Floats:
        """`n` times the analytic covariance matrix."""
        return self.n * parts.estimates(self).with_sampling(bootstrap=0).covariance()

    @property
    def DIDparams(self) -> Fields:
        """The call's arguments under R's names, and the sample's `n`, `nG`, `nT`, `glist` and `tlist`."""
        data = parts.data(self)
        return _parameters(self, self._cband, data.estimated_cohorts, data.periods)

    def pretest(self) -> WaldTest:
        """did's test that the cells before adoption are zero. It does not leave out the window of anticipation.

        Returns
        -------
        WaldTest
            With `statistic`, `df` and `p_value`.

        Examples
        --------
        >>> import didml
        >>> out = didml.r.att_gt("y", "time", "unit", "cohort", data=didml.simulate.staggered(200), bstrap=False)
        >>> out.pretest().df
        3
        """
        return did_pretest(self) if parts.spec(self).anticipation else super().pretest()

    @property
    def W(self) -> float:
        """The Wald statistic of the test that all effects before adoption are zero."""
        return did_pretest(self).statistic

    @property
    def Wpval(self) -> float:
        """The p-value of `W`."""
        return did_pretest(self).p_value

    ATT, groups, periods = att, group, t


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class LearnedGroupTime(LearnedFit, GroupTime):
    """A machine-learning fit with the fields of did's result."""


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class TwoPeriods(Fit):
    """A fit of one cell, with the fields of DRDID's result as numbers."""

    @property
    def ATT(self) -> float:
        """The estimated average treatment effect on the treated."""
        return parts.estimates(self).interval().estimate

    @property
    def se(self) -> float:
        """The standard error of `ATT`."""
        return parts.estimates(self).interval().std_error

    @property
    def lci(self) -> float:
        """The lower confidence limit."""
        return parts.estimates(self).interval().conf_low

    @property
    def uci(self) -> float:
        """The upper confidence limit."""
        return parts.estimates(self).interval().conf_high

    @property
    def att_inf_func(self) -> Floats:
        """The influence function, in the order of `influence()`."""
        return self.influence().iloc[:, 0].to_numpy()


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Aggregated(Result):
    """An aggregation with the fields of R's. As there, the simple one has None for those that end in `egt`."""

    _cband: bool = False
    _cohorts: tuple[float, ...] = ()
    _periods: tuple[float, ...] = ()

    @property
    def type(self) -> str:
        """As did names it: "dynamic", "group", "calendar" or "simple"."""
        return TYPES[self.kind]

    @property
    def overall_att(self) -> float:
        """The overall effect."""
        return np.nan if self.overall is None else self.overall.estimate

    @property
    def overall_se(self) -> float:
        """The standard error of `overall_att`."""
        return np.nan if self.overall is None else self.overall.std_error

    @property
    def egt(self) -> np.ndarray | None:
        """The event times, cohorts or periods by which the effects were averaged."""
        return None if self.kind == "simple" else parts.keys(self).iloc[:, 0].to_numpy(copy=True)

    @property
    def att_egt(self) -> Floats | None:
        """The average effect at each of `egt`."""
        return None if self.kind == "simple" else parts.estimates(self).values

    @property
    def se_egt(self) -> Floats | None:
        """The standard errors of `att_egt`."""
        return None if self.kind == "simple" else parts.estimates(self).std_errors.copy()

    @property
    def crit_val_egt(self) -> float | None:
        """The critical value: uniform if `cband` was set, and otherwise pointwise."""
        return None if self.kind == "simple" else _critical_value(self, self._cband)

    @property
    def inf_function(self) -> Fields:
        """The influence functions of the rows and of the overall effect, such as ``dynamic_inf_func_e``."""
        rows, overall = self.influence().to_numpy(), parts.overall(self)
        if self.kind == "simple":
            return Fields(simple_att=rows[:, 0])
        order = sort_order(parts.estimates(self).sampling.unit_ids)
        whole = None if overall is None else overall.by_unit()[0, order] * len(order)
        return Fields(zip(_INFLUENCE[self.kind], (rows, whole), strict=True))

    @property
    def DIDparams(self) -> Fields:
        """The fit's arguments under R's names, with this aggregation's settings for inference."""
        return _parameters(self, self._cband, self._cohorts, self._periods)
