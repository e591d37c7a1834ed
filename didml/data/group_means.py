"""Average individual-level data to a panel of groups, for an estimator that follows each group's treatment."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import sparse

from didml._types import Floats, Mask
from didml.data.columns import factorize, identify
from didml.data.formula.dialect import split_formula
from didml.data.formula.terms import Terms, as_one_term, encode_apart, parse_formula
from didml.data.formula.wide import at_rows
from didml.data.layout import read_weights
from didml.data.table import Table
from didml.data.time.clock import read_time
from didml.data.treatment import read_doses
from didml.data.units import Units
from didml.errors import DataError, Notes, count
from didml.options import Spec

# Mean treatments are rounded to this many decimals. Equal shares of treated people must be equal numbers whatever the
# order of summation, or rounding error would count as a change of treatment.
_TREATMENT_DECIMALS = 10


def group_means(table: Table, spec: Spec, notes: Notes) -> tuple[Table, Spec]:
    """Average the table by unit and period. Returns it with the `Spec` that fits the averages.

    The formula is evaluated for each person, and then averaged over the people with a positive weight and no missing
    value. Their total weight is the new row's weight. A unit-period without such people gets zero weight, but its
    treatment is still taken from its other rows.
    """
    column = {role: table.column(name, f"{role}=") for role, name in spec.columns.items()}
    unit, period = identify(column["unit"], notes, as_written=True)[0], read_time(column["time"], notes)[0]
    placed = (unit >= 0) & (period >= 0)
    cell = np.full(len(unit), -1)
    cell[placed], distinct = pd.factorize(unit[placed] * np.int64(period.max() + 1) + period[placed])
    cells = Units(cell, pd.RangeIndex(len(distinct)))

    left, right = parse_formula(spec.formula, table.names)
    weight = read_weights(column["weights"]).astype(float) if "weights" in column else np.ones(len(cell))
    complete = placed & np.isfinite(weight) & ("cluster" not in column or column["cluster"].notna().to_numpy())
    complete &= "strata" not in column or column["strata"].notna().to_numpy()
    complete &= table.frame[[*left.variables, *right.variables]].notna().all(axis=1).to_numpy()
    if not (complete & (weight > 0)).any():
        raise DataError("No row has a unit, a period, a weight and every value of the formula. Check those columns.")
    outcome = _evaluate(as_one_term(left), table, complete, outcome=True)[0]
    covariates = sparse.csr_array((len(cell), 0))
    names: tuple[str, ...] = ()
    if not all(_is_shared(table.frame[name], cells, complete) for name in right.variables):
        covariates, names = _evaluate(right, table, complete)
    values = sparse.csr_array(sparse.hstack([outcome, covariates]))
    complete &= np.isfinite(values.sum(axis=1))
    if lost := np.count_nonzero(~complete):
        notes.warn(f"Left {count(lost, 'row')} with missing or infinite values out of the means.")
    used = complete & (weight > 0)
    _check_shared(column, cells, placed, used)

    means, mass = _means(values, weight, cells, used)
    rows = np.where(mass > 0, cells.row_among(np.flatnonzero(used)), cells.row_among(np.flatnonzero(placed)))
    frame = table.frame.take(rows).reset_index(drop=True)
    taken = {*(str(values.name) for values in column.values()), *(() if names else right.variables)}
    labels = [f"mean {name}" if name in taken else name for name in (left.text, *names)]
    total = f"total {spec.weights}" if spec.weights else "number of rows"
    # Where nobody counts, a mean of zero with no weight drops the row without a second warning.
    added = pd.DataFrame(means, columns=labels).assign(**{total: mass})
    frame = pd.concat([frame.drop(columns=added.columns, errors="ignore"), added], axis=1)
    if "treatment" in column:
        name = str(column["treatment"].name)
        doses = read_doses(column["treatment"], notes, table.value_labels.get(name, {}))
        frame[name] = _mean_doses(doses, weight, cells, used)
        table = replace(table, value_labels={key: codes for key, codes in table.value_labels.items() if key != name})
    quoted = [f"`{label}`" for label in labels]
    formula = f"{quoted[0]} ~ {' + '.join(quoted[1:]) or split_formula(spec.formula)[1].strip()}"
    return replace(table, frame=frame), replace(spec, formula=formula, weights=total)


def _evaluate(
    terms: Terms, table: Table, rows: Mask, outcome: bool = False
) -> tuple[sparse.csr_array, tuple[str, ...]]:
    """One side of the formula in these rows, with a row for each of the table's; and its columns' names."""
    inputs = terms.inputs(table.frame[rows].reset_index(drop=True), outcome)
    narrow, wide, encoder = encode_apart(terms, inputs, table.value_labels)
    columns = sparse.hstack([sparse.csr_array(narrow.T), *([] if wide is None else [wide])], format="csr")
    return at_rows(sparse.csr_array(columns), rows), encoder.names


def _is_shared(column: pd.Series, cells: Units, rows: Mask) -> bool:
    """Whether the column is constant within each unit and period, among these rows."""
    return cells.collapse(factorize(column)[0], ~rows) is not None


def _check_shared(column: dict[str, pd.Series], cells: Units, placed: Mask, used: Mask) -> None:
    remedies = {
        "cohort": (placed, "Pass each row's treatment as treatment=, whose mean then counts as a dose."),
        "cluster": (used, "Clusters must hold whole units: cluster by the unit, or by something coarser."),
        "strata": (used, "Strata must hold whole units: make the stratum a part of the unit's id."),
    }
    for role, (rows, remedy) in remedies.items():
        if role in column and not _is_shared(column[role], cells, rows):
            raise DataError(f"{role}={column[role].name!r} differs between rows of the same unit and period. {remedy}")


def _means(values: sparse.csr_array, weight: Floats, cells: Units, rows: Mask) -> tuple[Floats, Floats]:
    """The weighted means of these rows in each unit and period, or zero where there are none; and their weight."""
    chosen, cell = np.flatnonzero(rows), cells.code[rows]
    mass = np.bincount(cell, weight[rows], len(cells.ids))
    shares = sparse.csr_array((weight[rows] / mass[cell], (cell, chosen)), shape=(len(mass), len(rows)))
    return (shares @ values).toarray(), mass


def _mean_doses(doses: Floats, weight: Floats, cells: Units, used: Mask) -> Floats:
    """The mean treatment of the rows that are used, or where there are none, of the others."""
    known, means = ~np.isnan(doses) & (cells.code >= 0), np.full(len(cells.ids), np.nan)
    for rows, weights in ((known, np.ones(len(doses))), (known & used, weight)):
        # Measured from one of its rows, a shared treatment has no rounding error that would count as a switch.
        start = doses[cells.row_among(np.flatnonzero(rows))]
        gaps, mass = _means(sparse.csr_array((doses - start[cells.code])[:, None]), weights, cells, rows)
        means = np.where(
            mass > 0, np.where(gaps[:, 0] == 0, start, (start + gaps[:, 0]).round(_TREATMENT_DECIMALS)), means
        )
    return means
