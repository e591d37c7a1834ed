"""The honestdid command."""

import re
from collections.abc import Mapping

import numpy as np
import pandas as pd

from didml._types import Floats
from didml.compat import honest
from didml.compat.stata import graphs
from didml.compat.stata.language.memory import Unknown
from didml.compat.stata.language.syntax import Command, choice, integer, number, numlist, parse_command, unquote
from didml.compat.stata.matrices import matrix_of
from didml.compat.stata.output import Output, detail_lines
from didml.compat.stata.session import Session
from didml.errors import DataError, examples
from didml.results.sensitivity import Sensitivity

_OWN = (
    "NUMPREperiods PREperiodindices POSTperiodindices delta b Vcov omit l_vec Mvec alpha method coefplot cached "
    "type grid_lb grid_ub gridpoints MATAsave parallel"
)
_OVERRIDE_CACHED = {"b", "l_vec", "alpha", "mvec", "method", "preperiodindices", "postperiodindices"}
# Each bound takes a separate optimisation, so a mistyped step in mvec() could run for hours.
_MOST_BOUNDS = 500
_RESTRICTIONS = {"rm": "magnitude", "sd": "smoothness"}


def honestdid(session: Session, text: str) -> list[Output]:
    """Robust intervals from ``e(b)`` and ``e(V)`` or two matrices, whose coefficients are picked by position."""
    command = parse_command(text)
    if command != Command("", options=command.options):
        raise DataError("honestdid takes only options, as in: honestdid, pre(1/3) post(4/6).")
    # The help file has preperiodindex() where the command has preperiodindices().
    written = re.sub(r"(?<=periodind)ex?\b", "ices", command.options.replace("gridPoints", "gridpoints"))
    options = graphs.known_options(written, f"{_OWN} {graphs.DRAWN}", session.notes)
    if "cached" in options and (changed := sorted(options.keys() & _OVERRIDE_CACHED)):
        session.notes.warn(f"As in Stata, honestdid ignores cached beside {changed[0]}(), and computes anew.")
        del options["cached"]
    if "cached" not in options:
        session.sensitivity = _analyse(session, options)
    if isinstance(session.sensitivity, Unknown):
        raise session.sensitivity.error("the cached intervals")
    if session.sensitivity is None:
        raise DataError("option cached needs an honestdid command before it.")
    result, output = session.sensitivity
    if "coefplot" in options:
        graphs.finish(session, result.plot(), options)
    return [output]


def _analyse(session: Session, options: Mapping[str, str]) -> tuple[Sensitivity, Output]:
    restriction = _RESTRICTIONS[choice("delta", options.get("delta", "rm"), _RESTRICTIONS)]
    method, delta = honest.NAMES[restriction]
    choice("method", unquote(options.get("method", method)).upper(), (method,))
    if "type" in options:
        session.notes.warn("honestdid ignores type(), as in Stata. What chooses the restriction is delta(rm) or (sd).")
    alpha = number("alpha", options.get("alpha", ".05"), 1e-6, 0.5)
    study, before, after = _study(session, options)
    result = study.sensitivity(restriction, _bounds(session, options, study, restriction, alpha), 1 - alpha)
    for note in result.notes:
        session.notes.add(note)
    robust = result.tidy().to_numpy()
    table = pd.DataFrame([(np.nan, *study.original(1 - alpha)), *robust], columns=["M", "lb", "ub"])
    table.index = pd.Index(["Original", *(f"M = {bound:.4g}" for bound in robust[:, 0])])
    lines = (
        f"Before the reference: {' '.join(before)}",
        f"After it: {' '.join(after)}",
        *detail_lines(table[["lb", "ub"]]),
        f"(method = {method}, Delta = {delta}, alpha = {alpha:.3f}; breakdown at M = {result.breakdown:.4g})",
    )
    return result, Output("honestdid", lines, result.call, detail=table)


def _study(session: Session, options: Mapping[str, str]) -> tuple[honest.Coefficients, list[str], list[str]]:
    """The chosen coefficients, and the names of those before and after the reference."""
    matrix, covariance = (
        matrix_of(session, options.get(name, default)) for name, default in (("b", "e(b)"), ("vcov", "e(V)"))
    )
    values = matrix.iloc[0] if len(matrix) == 1 else matrix.iloc[:, 0]
    if covariance.shape != (len(values),) * 2:
        raise DataError(f"vcov() must be square, with a row for each of the {len(values)} coefficients.")
    places = np.flatnonzero((np.diag(covariance) != 0) | ("omit" not in options))
    if "numpreperiods" in options:
        size = integer("numpre", options["numpreperiods"], 1, len(places) - 1)
        before, after = places[:size], places[size:]
    elif options.keys() >= {"preperiodindices", "postperiodindices"}:
        before, after = (
            places[_positions(options[name], len(places))] for name in ("preperiodindices", "postperiodindices")
        )
    else:
        raise DataError("honestdid needs numpre(), or both pre() and post().")
    chosen = np.concatenate([before, after])
    names = [str(name) for name in values.index[chosen]]
    if len(set(chosen)) < len(chosen):
        raise DataError("pre() and post() name a coefficient twice. Correct the positions.")
    _check_order(session, names, len(before))
    weights = matrix_of(session, options["l_vec"]) if "l_vec" in options else None
    spread = covariance.to_numpy()[np.ix_(chosen, chosen)]
    if (np.diag(spread) == 0).any():
        raise DataError(f"{names[np.argmin(np.diag(spread))]} was omitted. Leave its position out, or add omit.")
    study = honest.Coefficients.of(values.iloc[chosen], spread, len(before), len(after), weights)
    return study, names[: len(before)], names[len(before) :]


def _positions(text: str, size: int) -> list[int]:
    return [integer("pre() or post", f"{place:g}", 1, size) - 1 for place in numlist(text) or [0]]


def _check_order(session: Session, names: list[str], n_before: int) -> None:
    """Stata takes any positions. Warn if these are visibly no event study of levels in time order."""
    problems = []
    if averages := [name for name in names if name in ("Pre_avg", "Post_avg", "Av_tot_eff")]:
        problems.append(f"{examples(averages)} is an average, not a period")
    if "Tm1" in names:
        problems.append("without long2, csdid's earlier rows are changes, not levels")
    if any(re.fullmatch(r"pre\d+", name) for name in names):
        problems.append("did_imputation's rows share no reference period")
    placebos = [int(name[8:]) for name in names[:n_before] if re.fullmatch(r"Placebo_\d+", name)]
    if placebos != sorted(placebos, reverse=True):
        problems.append("pre() must list the placebos from the earliest, which has the highest number")
    late = any(re.match(r"Tp\d|Effect_", name) for name in names[:n_before])
    if late or any(re.match(r"Tm\d|Placebo_", name) for name in names[n_before:]):
        problems.append("pre() and post() do not meet at the reference period")
    if problems:
        session.notes.warn(f"honestdid ran as written, but its intervals are not valid: {'; '.join(problems)}.")


def _bounds(
    session: Session, options: Mapping[str, str], study: honest.Coefficients, restriction: str, alpha: float
) -> Floats:
    if (text := options.get("mvec", "")).isidentifier():
        return matrix_of(session, text).to_numpy(float).ravel()
    if text:
        if len(bounds := numlist(text)) > _MOST_BOUNDS:
            raise DataError(f"mvec() has {len(bounds):,} values, and the limit is {_MOST_BOUNDS}.")
        return np.array(bounds)
    if restriction == "magnitude":
        return np.linspace(0, 2, honest.N_BOUNDS)[1:]
    top = study.largest_curvature(alpha) if study.n_before > 1 else study.covariance[0, 0]
    return np.linspace(0, top, honest.N_BOUNDS)
