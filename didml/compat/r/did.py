"""``att_gt`` and ``aggte`` of R's did package."""

from typing import Any

import numpy as np

from didml.api.att_gt import att_gt as native_att_gt
from didml.compat.asymptotic import holding_advice
from didml.compat.r import arguments, departures
from didml.compat.r.aggregation import aggregate, check_fit, with_inference
from didml.compat.r.argument_help import with_shared_arguments
from didml.compat.r.results import TYPES, Aggregated, GroupTime, as_in_r
from didml.data.dataset import Dataset
from didml.data.prepare import Prepared, prepare
from didml.errors import DataError, Notes, check_choice
from didml.options import Spec
from didml.results import parts
from didml.results.fit import Fit
from didml.results.guard import guarded

_TYPES = {name: kind for kind, name in TYPES.items()}


@arguments.names_checked
@with_shared_arguments
def att_gt(
    yname: str,
    tname: str,
    idname: str | None = None,
    gname: str | None = None,
    xformla: str | None = None,
    data: Any = None,
    panel: bool = True,
    allow_unbalanced_panel: bool = False,
    control_group: str = "nevertreated",
    anticipation: float = 0,
    weightsname: str | None = None,
    fix_weights: str | None = None,
    alp: float = 0.05,
    bstrap: bool = True,
    cband: bool = True,
    biters: int = 1000,
    clustervars: str | list[str] | None = None,
    est_method: str = "dr",
    base_period: str = "varying",
    faster_mode: bool = True,
    print_details: bool = False,
    pl: bool = False,
    cores: int = 1,
    compute_inffunc: bool = True,
    *,
    seed: int = 0,
) -> GroupTime:
    """Group-time average treatment effects, called as ``did::att_gt``.

    Parameters
    ----------
    control_group : {"nevertreated", "notyettreated"}
        The comparison group: the never treated alone, or also the units that are not yet treated.
    anticipation : int
        The number of periods before adoption in which units may already respond.
    fix_weights : {"varying", "base_period", "first_period"}, optional
        Which period's weights to use if they vary over time. It is refused wherever it would change R's numbers.
    alp : float
        The significance level: 0.05 gives 95% confidence intervals.
    bstrap : bool
        Whether to take the standard errors from the multiplier bootstrap. If False, they are analytic.
    cband : bool
        Whether the critical value `c` is that of a uniform band, which needs `bstrap`. The result's ``tidy()`` always
        holds both pointwise intervals and a uniform band.
    biters : int
        The number of bootstrap draws.
    clustervars : str or list of str, optional
        The column to cluster by. A list may name the unit and one other column.
    base_period : {"varying", "universal"}
        Whether a period before adoption is compared with the period before it, or with the last untreated period.
    faster_mode : bool
        Has no effect.
    print_details : bool
        Whether to show a progress bar even for short work.
    pl : bool
        Whether to use exactly `cores` workers. If False, didml chooses their number.
    compute_inffunc : bool
        False skips the bootstrap, so that the standard errors are analytic.

    Returns
    -------
    Fit
        With R's `group`, `t`, `att`, `se`, `c`, `n`, `W`, `Wpval`, `inffunc`, `V_analytical` and `DIDparams`.

    Examples
    --------
    >>> import didml
    >>> data = didml.simulate.staggered(500, seed=1)
    >>> out = didml.r.att_gt(yname="y", tname="time", idname="unit", gname="cohort", xformla="~x1", data=data)
    >>> out.group.tolist()
    [2, 2, 2, 3, 3, 3, 4, 4, 4]
    """
    arguments.check_required(gname=gname, data=data)
    arguments.check_flags(panel=panel, allow_unbalanced_panel=allow_unbalanced_panel, bstrap=bstrap, cband=cband)
    arguments.check_flags(faster_mode=faster_mode, print_details=print_details, pl=pl, compute_inffunc=compute_inffunc)
    check_choice("est_method", est_method, arguments.METHODS)
    check_choice("base_period", base_period, arguments.BASES)
    control = arguments.translate("control_group", control_group, arguments.CONTROLS)
    formula, unit = arguments.formula_of(yname, xformla), arguments.unit_of(idname, panel)
    shared: dict[str, Any] = {
        "time": tname,
        "unit": unit,
        "cohort": gname,
        "base": base_period,
        "anticipation": anticipation,
        "weights": weightsname,
        "cluster": arguments.cluster_of("clustervars", clustervars, unit),
        "level": arguments.level_of("alp", alp),
        "inference": "asymptotic",
        "bootstrap": arguments.draws_of("biters", biters, bstrap and compute_inffunc),
        "seed": seed,
        "n_jobs": arguments.jobs_of(pl, cores),
        "progress": True if print_details else "auto",
    }
    notes = Notes()
    data, source = departures.with_known_cohorts(data, gname, notes)
    preview = prepare(data, Spec("att_gt", formula, sample="stacked", **shared), Notes())
    # Like did, use the panel estimators on a panel that turns out to be balanced.
    sample = "pair" if not panel else "stacked" if allow_unbalanced_panel and not preview.data.balanced else "balanced"
    _check_fix_weights(fix_weights, preview.data, sample)
    departures.note_zero_weights(data, weightsname, notes)
    if not panel and idname is not None and shared["cluster"] == idname:
        notes.warn(
            f"These standard errors are clustered by {idname!r}. With panel=False, R ignores idname in clustervars."
        )
    if control == "never" and np.inf not in preview.data.cohort_ranges:
        data, selection = _before_last_cohort(preview, tname, notes)
        source += selection
    with holding_advice():
        fit = native_att_gt(formula, data, method=est_method, control=control, sample=sample, **shared)
    return as_in_r(fit, GroupTime, notes, source, _cband=cband)


def _check_fix_weights(fix_weights: str | None, data: Dataset, sample: str) -> None:
    check_choice("fix_weights", fix_weights, (None, "varying", "base_period", "first_period"))
    # On a balanced panel, "varying" changes R's estimator and its standard errors even if the weights are fixed.
    harmless = data.weights_fixed and fix_weights != "varying" if sample == "balanced" else fix_weights == "varying"
    if fix_weights is not None and not harmless:
        raise DataError(
            f"fix_weights={fix_weights!r} is not supported on these data. Leave it out, or put the weights that you "
            "want in a column that is constant within units."
        )


def _before_last_cohort(preview: Prepared, tname: str, notes: Notes) -> tuple[Any, str]:
    """The periods in which the last cohort can stand in for the never treated, and the code that selects them."""
    data, table = preview.data, preview.table
    time = table.column(tname, "tname=")
    notes.warn(
        f"There are no never-treated units. As in R, the last cohort ({data.clock.text(data.cohort.max())}) "
        f"takes their place, and periods after {data.clock.text(data.periods[-1])} are left out."
    )
    values = time.iloc[data.source_row].drop_duplicates().tolist()
    rows = table.frame[time.isin(values)]
    rows.attrs = {"labels": table.labels}
    return rows, f".loc[lambda rows: rows[{time.name!r}].isin({values!r})]"


@guarded
@arguments.names_checked
@with_shared_arguments
def aggte(
    MP: Fit,
    type: str = "group",
    balance_e: float | None = None,
    min_e: float = -np.inf,
    max_e: float = np.inf,
    na_rm: bool = False,
    bstrap: bool | None = None,
    biters: int | None = None,
    cband: bool | None = None,
    alp: float | None = None,
    clustervars: str | list[str] | None = None,
) -> Aggregated:
    """Average group-time effects, called as ``did::aggte``.

    Parameters
    ----------
    MP : Fit
        The result of `att_gt` or `MLDID`.
    type : {"group", "dynamic", "calendar", "simple"}
        Average by cohort, by event time, by calendar period, or over all treated cohorts and periods.
    bstrap, biters, cband, alp : optional
        Whether to bootstrap, the number of draws, whether the critical value is that of a uniform band, and the
        significance level. By default they are the fit's.
    clustervars : str or list of str, optional
        The unit or the fit's cluster, which is the default. To cluster by another column, fit again.

    Returns
    -------
    Result
        With R's `overall_att`, `overall_se`, `egt`, `att_egt`, `se_egt`, `crit_val_egt`, `type`, `inf_function`
        and `DIDparams`.

    Examples
    --------
    >>> import didml
    >>> out = didml.r.att_gt("y", "time", "unit", "cohort", data=didml.simulate.staggered(500, seed=1))
    >>> didml.r.aggte(out, type="dynamic", max_e=1).egt.tolist()
    [-2, -1, 0, 1]
    """
    check_fit("MP", MP, "att_gt")
    kind, spec = arguments.translate("type", type, _TYPES), parts.spec(MP)
    bstrap = spec.bootstrap > 0 if bstrap is None else bstrap
    arguments.check_flags(na_rm=na_rm, bstrap=bstrap, cband=cband or False)
    draws = arguments.draws_of("biters", spec.bootstrap or arguments.DID_DRAWS if biters is None else biters, bstrap)
    level = spec.level if alp is None else arguments.level_of("alp", alp)
    fit = with_inference(MP, draws, level, "clustervars", clustervars)
    return aggregate(fit, kind, balance_e, min_e, max_e, na_rm, cband)
