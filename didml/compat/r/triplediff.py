"""``ddd`` and ``agg_ddd`` of R's triplediff package."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from didml.api.ddd import ddd as native_ddd
from didml.compat.asymptotic import holding_advice
from didml.compat.r import arguments, departures
from didml.compat.r.aggregation import aggregate, check_fit, with_inference
from didml.compat.r.argument_help import with_shared_arguments
from didml.compat.r.results import Aggregated, GroupTime, TwoPeriods, as_in_r
from didml.errors import DataError, Notes, check_choice
from didml.results import parts
from didml.results.fit import Fit
from didml.results.guard import guarded

_TYPES = {"eventstudy": "event", "group": "cohort", "calendar": "calendar", "simple": "simple"}
# triplediff's default number of bootstrap draws.
_DRAWS = 999
# The largest significance level that triplediff accepts.
_LARGEST_ALPHA = 0.1
_ALL_UNITS = (
    "As in triplediff, cohorts are weighted by all their units. The fit's aggregate() weighs them by their "
    "eligible units, which gives the average effect on the treated."
)


@arguments.names_checked
@with_shared_arguments
def ddd(
    yname: str,
    tname: str,
    idname: str | None = None,
    gname: str | None = None,
    pname: str | None = None,
    xformla: str | None = None,
    data: Any = None,
    control_group: str | None = None,
    base_period: str | None = None,
    est_method: str = "dr",
    panel: bool = True,
    allow_unbalanced_panel: bool = False,
    weightsname: str | None = None,
    boot: bool = False,
    nboot: int | None = None,
    cluster: str | None = None,
    cband: bool = False,
    alpha: float = 0.05,
    use_parallel: bool = False,
    cores: int = 1,
    inffunc: bool = False,
    skip_data_checks: bool = False,
    *,
    seed: int = 0,
) -> GroupTime | TwoPeriods:
    """Triple differences, called as ``triplediff::ddd``.

    Parameters
    ----------
    gname : str
        The column of the period in which the unit's group enables the policy, for ineligible units too. It is 0 for
        groups that never do. As in R, rows in which that number is missing are dropped.
    pname : str
        The column that is 1 for eligible units and 0 for the others.
    control_group : {"nevertreated", "notyettreated"}, optional
        The comparison cohorts. As in R, None means "nevertreated".
    base_period : {"varying", "universal"}, optional
        Whether a period before adoption is compared with the period before it, or with the last untreated period.
        As in R, None means "varying".
    panel : bool
        Whether the data are a panel. As in R, repeated cross-sections with an `idname` are clustered by it.
    cluster : str, optional
        The column to cluster by.
    cband : bool
        Whether `lci` and `uci` are a uniform band, which needs `boot`.
    use_parallel : bool
        Whether to use exactly `cores` workers. If False, didml chooses their number.
    skip_data_checks : bool
        Has no effect: the data are always checked.

    Returns
    -------
    Fit
        With R's `ATT`, `se`, `lci` and `uci`: numbers if the fit has one cell, and otherwise arrays beside
        `groups` and `periods`.

    Examples
    --------
    >>> import didml
    >>> data = didml.simulate.triple_difference(1000, seed=1)
    >>> out = didml.r.ddd("y", "time", "unit", "cohort", "eligible", "~ x1 + x2 + x3 + x4", data)
    >>> abs(out.ATT) < 3 * out.se
    True
    """
    arguments.check_required(gname=gname, pname=pname, data=data)
    arguments.check_flags(panel=panel, allow_unbalanced_panel=allow_unbalanced_panel, boot=boot, cband=cband)
    arguments.check_flags(use_parallel=use_parallel, inffunc=inffunc, skip_data_checks=skip_data_checks)
    base = "varying" if base_period is None else base_period
    check_choice("base_period", base, arguments.BASES)
    check_choice("est_method", est_method, arguments.METHODS)
    control = "nevertreated" if control_group is None else control_group
    unit = arguments.unit_of(idname, panel) or idname
    notes, level = Notes(), arguments.level_of("alpha", alpha)
    data, source = departures.with_known_cohorts(data, gname, notes)
    departures.note_zero_weights(data, weightsname, notes)
    if alpha > _LARGEST_ALPHA:
        notes.warn(f"These intervals use alpha={alpha}. triplediff replaces any above {_LARGEST_ALPHA} by 0.05.")
    if cluster is not None and not boot:
        notes.add("These clustered standard errors are analytic. With cluster=, triplediff may switch to a bootstrap.")
    if boot and not cband:
        notes.add("These intervals are pointwise. With boot=True, triplediff turns cband on.")
    with holding_advice():
        fit = native_ddd(
            arguments.formula_of(yname, xformla),
            data,
            time=tname,
            unit=unit,
            cohort=gname,
            eligible=str(pname),
            method=est_method,
            control=arguments.translate("control_group", control, arguments.CONTROLS),
            base=base,
            sample="pair" if unit is None else "balanced" if panel and not allow_unbalanced_panel else "stacked",
            weights=weightsname,
            cluster=arguments.cluster_of("cluster", cluster, unit),
            level=level,
            inference="asymptotic",
            bootstrap=arguments.draws_of("nboot", _DRAWS if nboot is None else nboot, boot),
            seed=seed,
            n_jobs=arguments.jobs_of(use_parallel, cores),
        )
    if len(parts.cells(fit)) == 1:
        return as_in_r(fit, TwoPeriods, notes, source)
    return as_in_r(fit, GroupTime, notes, source, _cband=cband)


@guarded
@arguments.names_checked
@with_shared_arguments
def agg_ddd(
    ddd_obj: Fit,
    type: str = "eventstudy",
    cluster: str | None = None,
    balance_e: float | None = None,
    min_e: float = -np.inf,
    max_e: float = np.inf,
    na_rm: bool = False,
    boot: bool | None = None,
    nboot: int | None = None,
    cband: bool | None = None,
    alpha: float = 0.05,
) -> Aggregated:
    """Average triple differences, called as ``triplediff::agg_ddd``.

    As there, a cohort's weight is that of all its units. The fit's own `aggregate` counts only the eligible
    ones, so no native call gives these numbers, and the result's `call` names this function.

    Parameters
    ----------
    ddd_obj : Fit
        The result of `ddd`.
    type : {"eventstudy", "group", "calendar", "simple"}
        Average by event time, by cohort, by calendar period, or over all treated cohorts and periods.
    cluster : str, optional
        The unit or the fit's cluster, which is the default. To cluster by another column, fit again.
    boot, nboot, cband : optional
        Whether to bootstrap, the number of draws, and whether the critical value is that of a uniform band. By default
        they are the fit's.

    Returns
    -------
    Result
        With R's `overall_att`, `overall_se`, `egt`, `att_egt`, `se_egt` and `crit_val_egt`.

    Examples
    --------
    >>> import didml
    >>> data = didml.simulate.staggered_triple(1000, seed=1)
    >>> out = didml.r.ddd("y", "time", "unit", "cohort", "eligible", "~ x1 + x2", data)
    >>> didml.r.agg_ddd(out, type="group").egt.tolist()
    [2, 3, 4]
    """
    check_fit("ddd_obj", ddd_obj, "ddd")
    if parts.data(ddd_obj).eligible is None:
        raise DataError("ddd_obj is not a triple difference. Use aggte for the result of att_gt.")
    kind, spec = arguments.translate("type", type, _TYPES), parts.spec(ddd_obj)
    boot = spec.bootstrap > 0 if boot is None else boot
    arguments.check_flags(na_rm=na_rm, boot=boot, cband=cband or False)
    draws = arguments.draws_of("nboot", spec.bootstrap or _DRAWS if nboot is None else nboot, boot)
    fit = with_inference(ddd_obj, draws, arguments.level_of("alpha", alpha), "cluster", cluster)
    result = aggregate(_weighted_by_all_units(fit), kind, balance_e, min_e, max_e, na_rm, cband)
    given = {"type": type, "balance_e": balance_e, "min_e": min_e, "max_e": max_e, "na_rm": na_rm or None}
    given["alpha"] = None if alpha == 0.05 else alpha
    options = ", ".join(f"{name}={value!r}" for name, value in given.items() if value not in (None, np.inf, -np.inf))
    return replace(result, call=f"didml.r.agg_ddd({fit.call}, {options})", notes=(*result.notes, _ALL_UNITS))


def _weighted_by_all_units(fit: Fit) -> Fit:
    data = parts.data(fit)
    # triplediff takes each unit's first weight, in an unbalanced panel too.
    weight = replace(data, paired=True).unit_weight
    cohorts, member_row = np.unique(parts.effects(fit).cohort, return_inverse=True)
    members = sparse.csr_array((data.cohort == cohorts[:, None]) * weight)
    return parts.revised(fit, effects=replace(parts.effects(fit), members=members, member_row=member_row))
