"""Data, cells, estimator, inference: the path that every fit takes."""

import os
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from didml._types import Ints
from didml.api.describe import describe, note_cells
from didml.api.inference import choose_inference, note_model
from didml.cells import Cell, WeightedBaseCell, cell_sizes, check_cells, plan_cells, units_in
from didml.data.blocks import gather, index_type
from didml.data.dataset import Dataset
from didml.data.prepare import Prepared, prepare
from didml.data.time.clock import whole_if_possible
from didml.errors import Notes, plain
from didml.estimators.cellwise.cell_result import CellEstimator, CellResult
from didml.estimators.cellwise.cluster_moments import from_sums
from didml.estimators.cellwise.linear_map import Parted, group_means_map, stack_maps
from didml.estimators.cellwise.loop import runs_elsewhere, score_cells
from didml.estimators.cellwise.overlap import TRIM
from didml.estimators.cellwise.parametric import Parametric
from didml.estimators.cellwise.rescoring import Rescoring
from didml.estimators.cellwise.triple import TripleDifference
from didml.estimators.constant_outcome import note_still_cells
from didml.inference.aggregate import CellEffects
from didml.inference.calibration.shocks import Shocks, find_shocks
from didml.inference.deferred import DeferredInfluence
from didml.inference.efficient import regress_on_placebos
from didml.inference.estimates import Estimates, Sampling
from didml.options import Spec
from didml.results.fit import Fit


def fit_table(source: Any, spec: Spec, estimator: CellEstimator, name: str) -> Fit:
    """Fit a parametric estimator to the user's table."""
    notes = Notes()
    prepared = prepare(source, spec, notes).without_rows()
    return fit_cells(prepared, plan_cells(prepared.data, spec), spec, estimator, name, notes)[0]


def fit_cells(
    prepared: Prepared, cells: Sequence[Cell], spec: Spec, estimator: CellEstimator, name: str, notes: Notes
) -> tuple[Fit, dict[int, CellResult]]:
    """Score the cells. Returns the fit, and by row of it each scored cell without its influence function."""
    data = prepared.data
    inference = choose_inference(data, spec, notes)
    efficient, shocks, universal = spec.base == "efficient", None, None
    if inference.calibrated or efficient:
        shocks = find_shocks(data, spec.anticipation, inference.sampling.seed)
        if inference.calibrated:
            note_model(shocks, notes)
    if efficient:
        estimates, universal, results = _score_efficiently(data, cells, spec, estimator, inference.sampling, shocks)
    else:
        estimates, results = _score(data, cells, spec, estimator, inference.sampling, shocks)
    results = estimator.finish(data, results)
    note_cells(data, list(results.values()), notes, getattr(estimator, "trim", TRIM))
    note_still_cells(data, [result.cell for result in results.values() if result.status == "ok"], notes)
    effects = CellEffects(
        estimates,
        np.array([cell.cohort for cell in cells]),
        data.periods[[cell.time for cell in cells]],
        np.array([cell.is_reference for cell in cells]),
        *_treated_members(data, cells),
    )
    extras = pd.DataFrame([cell_sizes(data, cell) for cell in cells], columns=["n_treated", "n_control"])
    extras["status"] = [results[row].status if row in results else "reference" for row in range(len(cells))]
    fit = Fit(
        kind="cells",
        title="Group-time effects",
        call=spec.call,
        notes=notes.publish(),
        _about=describe(prepared, spec, name, inference),
        _keys=cell_keys(data, effects),
        _estimates=effects.estimates,
        _extras=extras,
        _data=data,
        _cells=tuple(cells),
        _effects=effects,
        _overlap=tuple(results[row].overlap if row in results else () for row in range(len(cells))),
        _universal=universal,
    )
    return fit, results


def _score_efficiently(
    data: Dataset,
    cells: Sequence[Cell],
    spec: Spec,
    estimator: CellEstimator,
    sampling: Sampling,
    shocks: Shocks | None,
) -> tuple[Estimates, Estimates, dict[int, CellResult]]:
    """The cells from the efficient base and from the universal one, and the scored cells.

    Parametric cells are combined directly. Learned cells are scored again, with the coefficients on their own cohort's
    placebo cells as the weights of the base periods, so that the units' scores and the CATTs gain too.
    """
    universal, results = _score(data, cells, spec, estimator.first_stage(), sampling, shocks)
    cohort, time, base = np.array([(cell.cohort, cell.time, cell.base) for cell in cells]).T
    adopted, placebo = data.periods[time.astype(int)] >= cohort, time < base
    parametric = isinstance(estimator, Parametric | TripleDifference)
    regression = regress_on_placebos(data, universal, cohort, adopted, placebo, for_scores=not parametric)
    if sampling.inference != "calibrated":
        universal, shocks = replace(universal, response=None), None
    if parametric:
        return regression.residuals(universal), universal, results
    rows = np.flatnonzero(adopted).tolist()
    rebased = []
    for row in rows:
        cell = cells[row]
        earlier = regression.coefficients[[row]].toarray()[0, placebo & (cohort == cell.cohort)].tolist()
        rebased.append(WeightedBaseCell(**vars(cell), base_weights=(*earlier, 1 - sum(earlier))))
    later, rescored = _score(data, rebased, spec, estimator, sampling, shocks)
    results |= {rows[at]: result for at, result in rescored.items()}
    order = np.arange(len(cells))
    order[rows] = len(cells) + np.arange(len(rows))
    return universal.join(later).take(order), universal, results


def _score(
    data: Dataset,
    cells: Sequence[Cell],
    spec: Spec,
    estimator: CellEstimator,
    sampling: Sampling,
    shocks: Shocks | None,
) -> tuple[Estimates, dict[int, CellResult]]:
    """The cells' estimates, with their response if there are `shocks`, and each scored cell by row."""
    deferred = None
    if isinstance(estimator, Parametric | TripleDifference) and sampling.defers(len(cells)):
        deferred = DeferredInfluence.of(Rescoring(data, tuple(cells), estimator))
    width = data.n_units if deferred is None else sampling.n_clusters
    room = check_cells(data, cells, width, learned=not isinstance(estimator, Parametric | TripleDifference))
    crowded = spec.n_jobs < 0 and room < (os.cpu_count() or 1) and not runs_elsewhere(spec.n_jobs)
    source = data if shocks is None else Parted.of(shocks)
    scorer = estimator if deferred is None else from_sums(estimator, data)
    row_of = {cell: row for row, cell in enumerate(cells) if not cell.is_reference}
    values, influence = np.zeros(len(cells)), np.zeros((len(cells), width))
    results = {}
    for result in score_cells(source, list(row_of), scorer, room if crowded else spec.n_jobs, spec.progress):
        row = row_of[result.cell]
        values[row] = result.estimate
        result.add_influence(influence[row], None if deferred is None else data.cluster)
        if isinstance(source, Parted) and (scores := result.scores) is not None:
            linear = group_means_map(source, scores.rows, scores.edges, scores.signed_weight / scores.mass)
            scores = replace(scores, contrast=estimator.contrast(data, result.cell))
            result = replace(result, linear=linear, scores=scores)
        results[row] = replace(result, units=np.empty(0, dtype=np.int64), influence=np.empty(0), spans=())
    response = None
    if shocks is not None:
        maps = [results[row].linear if row in results else None for row in range(len(cells))]
        response = stack_maps(shocks, maps, [estimator.contrast(data, cell) for cell in cells])
    return Estimates(values, influence, sampling, response, deferred), dict(sorted(results.items()))


def _treated_members(data: Dataset, cells: Sequence[Cell]) -> tuple[sparse.csr_array, Ints]:
    """The weights of each cell's treated units. Only in an unbalanced, paired panel do a cohort's cells differ."""
    by_cell = data.paired and not data.balanced
    keys = [cell if by_cell else cell.cohort for cell in cells]
    distinct = dict(zip(keys, cells, strict=True))
    units = [data.members([cell.cohort], eligible=True) for cell in distinct.values()]
    if by_cell:
        units = [units_in(data, cell, own) for cell, own in zip(distinct.values(), units, strict=True)]
    narrow = index_type(max(sum(map(len, units)), data.n_units))
    columns, ends = np.concatenate(units, dtype=narrow), np.cumsum([0, *map(len, units)], dtype=narrow)
    members = sparse.csr_array((gather(data.unit_weight, columns), columns, ends), shape=(len(units), data.n_units))
    row_of = {key: row for row, key in enumerate(distinct)}
    return members, np.array([row_of[key] for key in keys])


def cell_keys(data: Dataset, effects: CellEffects) -> pd.DataFrame:
    cohort, time = data.clock.label(effects.cohort), data.clock.label(effects.time)
    terms = [f"ATT({plain(g)}, {plain(t)})" for g, t in zip(cohort.tolist(), time.tolist(), strict=True)]
    return pd.DataFrame({"cohort": cohort, "time": time, "event": whole_if_possible(effects.event), "term": terms})
