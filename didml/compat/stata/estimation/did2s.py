"""The did2s command."""

from dataclasses import replace

import numpy as np

from didml._types import Floats, Mask
from didml.compat import staggered, two_stage
from didml.compat.stata.estimation.model import (
    CommandSettings,
    complete_rows,
    read_weights,
    selection_remarks,
    warn_of_unidentified,
)
from didml.compat.stata.language.dataset import StataDataset, Values, is_missing
from didml.compat.stata.language.expressions import selected
from didml.compat.stata.language.factors import Term, columns, formula_term, parse_terms, reported_columns
from didml.compat.stata.language.syntax import Command, parse_options, required
from didml.compat.stata.output import Output, sampling_lines
from didml.compat.two_stage import TwoStageDesign, TwoStageRegression
from didml.data.limits import check_memory
from didml.errors import DataError, Notes, count
from didml.linalg import codes_of

OPTIONS = "first_stage() second_stage() TREATment() cluster() unit()"
# Demeaning a variable that is constant within units leaves errors below this share of its size.
_ROUNDING = 1e-12


def did2s(command: Command, data: StataDataset, settings: CommandSettings, notes: Notes) -> Output:
    """Gardner's two stages. As in Stata, a first-stage variable without ``i.`` is a slope, not a fixed effect."""
    options, outcome = parse_options(command.options, OPTIONS), data.resolve(command.body)
    treatment, cluster = (data.resolve(required(options, name)) for name in ("treatment", "cluster"))
    first, second = (parse_terms(required(options, name), data) for name in ("first_stage", "second_stage"))
    effects = [[part.name for part in term] for term in first if _is_effect(term)]
    effects += [[data.resolve(options["unit"])]] if "unit" in options else []
    slopes = [term for term in first if not _is_effect(term)]
    names = [cluster, *(name for effect in effects for name in effect), *(part.name for term in first for part in term)]
    used = {name: data.values(name) for name in names} | {name: data.numbers(name) for name in (outcome, treatment)}
    weights, weight = read_weights(command, data)
    used |= {weights: weight} if weights else {}
    rows = complete_rows(selected(command, data) & (weight != 0), used, notes)
    used = {name: values[rows] for name, values in used.items()}
    if not np.isin(used[treatment], (0, 1)).all():
        raise DataError(f"treatment({treatment}) must be 0 or 1. did_multiplegt_dyn takes doses.")
    if not effects:
        notes.warn("did2s has no fixed effect in first_stage(). As in Stata, a variable without i. is one slope.")
    codes = [codes_of(*(used[name] for name in effect)) for effect in effects]
    design = TwoStageDesign(used[outcome], weight[rows], codes_of(used[cluster]), codes, columns(slopes, data, rows))
    if "unit" in options and not _same_as_unit_effects(design):
        design, rows, used = _demeaned(design, rows, used, treatment, notes)
        notes.warn(
            "As in Stata, unit() removes each unit's unweighted mean, and takes it as known. With these weights or "
            f"clusters that differs from unit effects, for which write i.{options['unit']} in first_stage()."
        )
    fit = TwoStageRegression(design, used[treatment] == 0)
    if lost := np.count_nonzero(~fit.imputable):
        notes.warn(
            f"did2s dropped {count(lost, 'treated row')} whose fixed effects no untreated row determines. Stata keeps "
            "them, with those effects set to zero, so its numbers differ."
        )
    regressors, known = _regressors(second, data, rows, notes)
    found = dict(zip(regressors, two_stage.second_stage(fit, regressors), strict=True))
    warn_of_unidentified(
        [name for name in found if found[name] is None and regressors[name][fit.imputable].any()], notes
    )
    estimates = design.estimates(list(found.values()), settings.level)
    call = advice = ""
    if timing := staggered.find_timing({term[0]: used[term[0]] for term in effects if len(term) == 1}, ~fit.fitted):
        formula = f"{outcome} ~ {' + '.join(map(formula_term, slopes)) or 1}"
        given = {"treatment": treatment, "weights": weights, "cluster": cluster}
        call, advice = staggered.native_imputation(formula, used, *timing, given)
        call = "\n# ".join([call, *selection_remarks(command), 'then aggregate("simple") or aggregate("event")'])
    size = int((known & fit.imputable).sum())
    header = ("Two-stage DiD", f"Number of obs = {size:,}", *sampling_lines(estimates.sampling, cluster, False))
    return Output(
        "did2s", header, call, tuple(regressors), estimates, outcome=outcome, observations=size, advice=advice
    )


def _same_as_unit_effects(design: TwoStageDesign) -> bool:
    """Whether weights and clusters are constant within the units, which are the last of the effects."""
    unit = design.effects[-1]
    return bool(codes_of(unit, design.weight, design.cluster).max() == unit.max())


def _demeaned(
    design: TwoStageDesign, rows: Mask, used: dict[str, Values], treatment: str, notes: Notes
) -> tuple[TwoStageDesign, Mask, dict[str, Values]]:
    """The first stage under ``unit()``, without a constant, and the `rows` and variables that are left in it.

    Every column loses its plain mean over the unit's untreated rows. A unit that has none is dropped.
    """
    (*effects, unit), untreated = design.effects, used[treatment] == 0
    sizes = np.bincount(unit, untreated)[unit]
    if not (kept := sizes > 0).any():
        raise DataError(f"there are no untreated rows to fit the model on. Check {treatment}.")
    if not kept.all():
        notes.warn(
            f"As in Stata, did2s dropped {count(np.count_nonzero(~kept), 'row')} of units that are never untreated."
        )
    width = sum(int(codes.max()) + 1 for codes in effects) + len(design.controls)
    check_memory(6 * width * len(unit), "The first stage under unit()", "Put the unit in first_stage(), with i.")

    def within(values: Floats | Mask) -> Floats:
        return (values - np.bincount(unit, values * untreated)[unit] / np.maximum(sizes, 1))[kept]

    controls = {name: within(values) for name, values in design.controls.items()}
    for place, codes in enumerate(effects):
        controls |= {f"{level}.{place}": within(codes == level) for level in range(1, int(codes.max()) + 1)}
    sources = {name: np.abs(values).max() for name, values in design.controls.items()}
    controls = {
        name: values for name, values in controls.items() if np.abs(values).max() > _ROUNDING * sources.get(name, 1)
    }
    left = rows.copy()
    left[rows] = kept
    design = TwoStageDesign(within(design.outcome), design.weight[kept], codes_of(design.cluster[kept]), [], controls)
    return replace(design, constant=False), left, {name: values[kept] for name, values in used.items()}


def _is_effect(term: Term) -> bool:
    return all(part.kind == "i" and part.level is None for part in term)


def _regressors(terms: list[Term], data: StataDataset, rows: Mask, notes: Notes) -> tuple[dict[str, Floats], Mask]:
    """The second stage's columns, which are zero in incomplete rows, and which of the `rows` are complete."""
    complete = rows & ~np.any([is_missing(data.values(part.name)) for term in terms for part in term], axis=0)
    known, regressors = complete[rows], {}
    if not known.any():
        raise DataError("second_stage() is missing in every row. Check its variables.")
    if not known.all():
        notes.warn(two_stage.incomplete_second_stage(int(np.sum(~known))))
    for name, values in reported_columns(terms, data, complete).items():
        regressors[name] = np.zeros(len(known))
        regressors[name][known] = values
    return regressors, known
