"""The path from a regression's contrasts to a fit with cells, which imputation and Sun and Abraham share."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import TypeVar

import numpy as np
import pandas as pd
from scipy import sparse

from didml._types import Ints
from didml.api.describe import describe
from didml.api.inference import choose_inference, note_model
from didml.api.pipeline import cell_keys
from didml.data.prepare import Prepared
from didml.errors import DataError, Notes, count, examples
from didml.estimators.constant_outcome import note_still_cells
from didml.estimators.regression.contrasts import Contrasts
from didml.estimators.regression.imputation import Imputation
from didml.estimators.regression.sun_abraham import SunAbraham
from didml.inference.aggregate import CellEffects
from didml.options import Spec
from didml.results.fit import Fit

_Fit = TypeVar("_Fit", bound=Fit)
ABSORBED_REMEDY = (
    "Leave out terms that can mimic the treatment. Group-by-period effects need treated and untreated units in the "
    "same group, and unit or group trends can be fitted to the untreated rows alone, as imputation does."
)


def fit_contrasts(
    kind: type[_Fit],
    prepared: Prepared,
    spec: Spec,
    estimator: Imputation | SunAbraham,
    solved: Contrasts,
    members: tuple[Ints, Ints],
    status: Sequence[str],
    words: tuple[str, str],
    notes: Notes,
) -> _Fit:
    """A fit of this class.

    Parameters
    ----------
    members
        The rows that give the cells their weight in aggregates, and the cell of each.
    words
        The estimator's name, and its comparison group.
    """
    data, cells, slots = prepared.data, estimator.cells, solved.regression.slots
    if missing := Counter(text for text in status if text not in ("ok", "reference")):
        reasons = "; ".join(f"{reason} ({number})" for reason, number in missing.most_common(4))
        if "ok" not in status:
            remedy = ABSORBED_REMEDY if len(solved.regression.left_out) else "Check the panel's gaps."
            raise DataError(f"No cell has an estimate: {reasons}.{prepared.losses} {remedy}")
        notes.warn(f"No estimate for {count(missing.total(), 'cell')} of {len(cells):,}: {reasons}. See `status`.")
    note_left_out([data.covariate_names[column] for column in solved.regression.left_out], notes)
    estimated = [cell for cell, text in zip(cells, status, strict=True) if text == "ok"]
    note_still_cells(replace(data, paired=estimator.by_unit), estimated, notes)
    inference = choose_inference(data, spec, notes)
    estimates, shocks = estimator.estimates(solved, inference.sampling)
    if shocks is not None:
        note_model(shocks, notes)
    rows, sizes = members[0], np.bincount(members[1], minlength=len(cells))
    effects = CellEffects(
        estimates,
        np.array([cell.cohort for cell in cells]),
        data.periods[[cell.time for cell in cells]],
        np.array([cell.is_reference for cell in cells]),
        sparse.csr_array((data.weights_of(rows), data.unit[rows], np.cumsum([0, *sizes])), (len(cells), data.n_units)),
        np.arange(len(cells)),
    )
    counts = slots.counts
    controls = [counts[slots.at(cell.comparison, cell.time)].sum() for cell in cells]
    design = f"{'unit' if spec.unit_effects else 'cohort'} and period effects; {words[1]}"
    return kind(
        kind="cells",
        title="Group-time effects",
        call=spec.call,
        notes=notes.publish(),
        _about=describe(prepared, spec, words[0], inference, f"{design}; anticipation {spec.anticipation}"),
        _keys=cell_keys(data, effects),
        _estimates=estimates,
        _extras=pd.DataFrame({"n_treated": sizes, "n_control": controls, "status": status}),
        _data=data,
        _cells=cells,
        _effects=effects,
        _overlap=((),) * len(cells),
    )


def note_left_out(names: Sequence[str], notes: Notes) -> None:
    if names:
        notes.warn(
            "Left out covariates that are constant or collinear with the fixed effects and other covariates: "
            f"{examples(names, 8)}. Covariates enter in levels: to give one its own trend, interact it with the "
            "period, as in x:C(year)."
        )
