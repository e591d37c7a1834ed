"""What is left out of a saved result: code, what the format cannot hold, and data that nobody expects in it."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from didml.data.table import Table
from didml.errors import Notes, examples
from didml.estimators.cellwise.rescoring import UnheldInfluence
from didml.inference.deferred import DeferredInfluence, StoredInfluence
from didml.inference.estimates import Estimates
from didml.options import Spec
from didml.results.storage.codec import is_storable


def storable_spec(spec: Spec) -> Spec:
    """The call's arguments, with any object among them, such as a learner, replaced by its text."""
    settings = {name: value if is_storable(value) else repr(value) for name, value in spec.settings.items()}
    return replace(spec, settings=settings)


def storable_table(table: Table, notes: Notes) -> Table:
    """The table without the columns that the format cannot hold, which a warning names."""
    # Only columns of Python objects, and rare types, need the trial.
    kept = [
        (getattr(column.dtype, "kind", "O") in "biuf" or is_storable(column.to_frame()))
        for _, column in table.frame.items()
    ]
    if not all(kept):
        lost = [name for name, keep in zip(table.names, kept, strict=True) if not keep]
        notes.warn(f"The saved fit leaves out columns that hold neither numbers, text nor dates: {examples(lost, 8)}.")
        table = replace(table, frame=table.frame.loc[:, kept])
    return table


def without_data(estimates: Estimates) -> Estimates:
    """Deferred influence refers to the fit's data. The clusters' sums stay, as they need not be those of the units'."""
    sources = () if estimates.deferred is None else estimates.deferred.sources
    if all(isinstance(source, StoredInfluence | UnheldInfluence) for source in sources):
        return estimates
    influence = estimates.by_unit()
    rows, units = influence.shape
    # SciPy's own conversion would take five times the memory.
    columns = np.tile(np.arange(units, dtype=np.int32), rows)
    starts = np.arange(rows + 1, dtype=np.int32 if influence.size < 2**31 else np.int64) * units
    held = StoredInfluence(sparse.csr_array((influence.ravel(), columns, starts), shape=influence.shape))
    return replace(estimates, deferred=DeferredInfluence.of(held))
