"""``drdid``, ``ordid`` and ``ipwdid`` of R's DRDID package."""

from typing import Any

import numpy as np

from didml.api.fit import fit as run
from didml.compat.asymptotic import holding_advice
from didml.compat.r import arguments, departures
from didml.compat.r.argument_help import with_shared_arguments
from didml.compat.r.results import TwoPeriods, as_in_r
from didml.data.columns import to_indicator
from didml.data.table import open_table
from didml.data.time.clock import read_time
from didml.errors import DataError, Notes, check_choice, count
from didml.estimators.att_gt import AttGT
from didml.estimators.cellwise.overlap import TRIM
from didml.estimators.cellwise.parametric import Parametric
from didml.options import Spec
from didml.results.fit import Fit

_METHODS = {"imp": "dr_imp", "trad": "dr"}


@arguments.names_checked
@with_shared_arguments
def drdid(
    yname: str,
    tname: str,
    idname: str | None = None,
    dname: str | None = None,
    xformla: str | None = None,
    data: Any = None,
    panel: bool = True,
    estMethod: str = "imp",
    weightsname: str | None = None,
    boot: bool = False,
    boot_type: str = "weighted",
    nboot: int = 999,
    inffunc: bool = False,
    trim_level: float = TRIM,
    *,
    seed: int = 0,
) -> TwoPeriods:
    """The doubly robust effect on the treated in two periods, called as ``DRDID::drdid``.

    Parameters
    ----------
    estMethod : {"imp", "trad"}
        Sant'Anna and Zhao's (2020) improved estimator (inverse probability tilting and weighted least squares), or
        their traditional one (logit and ordinary least squares).

    Returns
    -------
    Fit
        With R's `ATT`, `se`, `lci`, `uci` and `att_inf_func`.

    Examples
    --------
    >>> import didml
    >>> data = didml.simulate.staggered(500, periods=2, effect="constant", seed=1).eval("d = cohort == 2")
    >>> out = didml.r.drdid(yname="y", tname="time", idname="unit", dname="d", xformla="~x1", data=data)
    >>> round(out.ATT)
    1
    """
    return _fit(arguments.translate("estMethod", estMethod, _METHODS), **locals())


@arguments.names_checked
@with_shared_arguments
def ordid(
    yname: str,
    tname: str,
    idname: str | None = None,
    dname: str | None = None,
    xformla: str | None = None,
    data: Any = None,
    panel: bool = True,
    weightsname: str | None = None,
    boot: bool = False,
    boot_type: str = "weighted",
    nboot: int = 999,
    inffunc: bool = False,
    *,
    seed: int = 0,
) -> TwoPeriods:
    """The outcome-regression effect on the treated in two periods, called as ``DRDID::ordid``.

    Returns
    -------
    Fit
        With R's `ATT`, `se`, `lci`, `uci` and `att_inf_func`.

    Examples
    --------
    >>> import didml
    >>> data = didml.simulate.staggered(500, periods=2, effect="constant", seed=1).eval("d = cohort == 2")
    >>> round(didml.r.ordid("y", "time", "unit", "d", "~x1", data).ATT)
    1
    """
    return _fit("reg", **locals())


@arguments.names_checked
@with_shared_arguments
def ipwdid(
    yname: str,
    tname: str,
    idname: str | None = None,
    dname: str | None = None,
    xformla: str | None = None,
    data: Any = None,
    panel: bool = True,
    normalized: bool = True,
    weightsname: str | None = None,
    boot: bool = False,
    boot_type: str = "weighted",
    nboot: int = 999,
    inffunc: bool = False,
    trim_level: float = TRIM,
    *,
    seed: int = 0,
) -> TwoPeriods:
    """The inverse-probability-weighted effect on the treated in two periods, called as ``DRDID::ipwdid``.

    Parameters
    ----------
    normalized : bool
        Whether the weights are normalised to sum to one in each group. If False, they are Abadie's (2005).

    Returns
    -------
    Fit
        With R's `ATT`, `se`, `lci`, `uci` and `att_inf_func`.

    Examples
    --------
    >>> import didml
    >>> data = didml.simulate.staggered(500, periods=2, effect="constant", seed=1).eval("d = cohort == 2")
    >>> round(didml.r.ipwdid("y", "time", "unit", "d", "~x1", data).ATT)
    1
    """
    arguments.check_flags(normalized=normalized)
    return _fit("ipw" if normalized else "abadie", **locals())


def _fit(method: str, **given: Any) -> TwoPeriods:
    """Fit the two-period estimator `method`. `given` holds the arguments under DRDID's names."""
    arguments.check_required(dname=given["dname"], data=given["data"])
    arguments.check_flags(**{name: given[name] for name in ("panel", "boot", "inffunc")})
    check_choice("boot_type", given["boot_type"], ("weighted", "multiplier"))
    if given["boot"] and given["boot_type"] == "weighted":
        raise DataError('boot_type="weighted" is not supported. Pass boot_type="multiplier", or boot=False.')
    if (trim := given.get("trim_level", TRIM)) != TRIM:
        raise DataError(f"trim_level={trim!r} is not supported: didml always trims at {TRIM}. Leave it out.")
    notes, native = Notes(), "ipw" if method == "abadie" else method
    rows, cohort, source = _with_cohort(given["data"], given["tname"], str(given["dname"]), notes)
    departures.note_zero_weights(rows, given["weightsname"], notes)
    if method != native:
        notes.add("These are Abadie's weights. The native call normalises them, so its numbers differ.")
    spec = Spec(
        "att_gt",
        arguments.formula_of(given["yname"], given["xformla"]),
        arguments.unit_of(given["idname"], given["panel"]),
        given["tname"],
        cohort,
        settings={"method": native},
        base="varying",
        sample="balanced" if given["panel"] else "pair",
        weights=given["weightsname"],
        inference="asymptotic",
        bootstrap=arguments.draws_of("nboot", given["nboot"], given["boot"]),
        seed=given["seed"],
    )
    with holding_advice():
        fit = run(AttGT(spec, Parametric(method)), rows, Fit)
    return as_in_r(fit, TwoPeriods, notes, source)


def _with_cohort(data: Any, tname: str, dname: str, notes: Notes) -> tuple[Any, str, str]:
    """The table with a cohort column, that column's name, and the code that adds it."""
    table = open_table(data, lambda names: names)
    time, group = table.column(tname, "tname="), table.column(dname, "dname=")
    period, clock = read_time(time, Notes())
    if len(clock.positions) != 2:
        raise DataError(f"tname={tname!r} has {count(len(clock.positions), 'period')}; DRDID needs two. Use att_gt.")
    treated = to_indicator(group, "dname")
    if not ((treated == 0).any() and (treated == 1).any()):
        raise DataError(f"dname={dname!r} never varies. It must be 1 for the treated group and 0 for the others.")
    cohort = "first_treated"
    while cohort in table.names:
        cohort += "_"
    later, ones = time[period == 1].tolist()[0], group[treated == 1].drop_duplicates().tolist()
    rows = table.frame.assign(**{cohort: group.isin(ones).map({True: later})})
    source = f"data.assign({cohort}=data[{group.name!r}].isin({ones!r}).map({{True: {later!r}}}))"
    if (unknown := np.isnan(treated)).any():
        notes.warn(f"Dropped {count(unknown.sum(), 'row')} with a missing value of {dname!r}.")
        rows, source = rows[~unknown], f"{source}.dropna(subset=[{group.name!r}])"
    rows.attrs = {"labels": table.labels, "notes": list(table.notes)}
    return rows, cohort, source
