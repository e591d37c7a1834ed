"""What is left out of a saved result: code, what the format cannot hold, and data that nobody expects in it."""

from dataclasses import fields, replace
from typing import Any

import numpy as np
from scipy import sparse

from didml.errors import Notes, examples
from didml.inference.deferred import DeferredInfluence, StoredInfluence
from didml.inference.estimates import Estimates
from didml.results.storage.codec import is_storable
from didml.results.storage.records import is_a


def as_data(result: Any) -> Any:
    """The result as it will be loaded."""
    spec = result._about.spec
    settings = {name: value if is_storable(value) else repr(value) for name, value in spec.settings.items()}
    result = replace(result, _about=replace(result._about, spec=replace(spec, settings=settings)))
    if is_a(result, "comparison"):
        return replace(result, _fits={name: as_data(fit) for name, fit in result._fits.items()})
    if is_a(result, "learned_fit"):
        return _without_objects(result)
    if is_a(result, "result") and not hasattr(result, "_data"):
        parts = {item.name: getattr(result, item.name) for item in fields(result)}
        held = {name: _without_data(part) for name, part in parts.items() if isinstance(part, Estimates)}
        return replace(result, **held)
    return result


def _without_objects(fit: Any) -> Any:
    table, notes = fit._table, Notes(fit.notes)
    # Only columns of Python objects, and rare types, need the trial.
    kept = [
        (getattr(column.dtype, "kind", "O") in "biuf" or is_storable(column.to_frame()))
        for _, column in table.frame.items()
    ]
    if not all(kept):
        lost = [name for name, keep in zip(table.names, kept, strict=True) if not keep]
        notes.warn(f"The saved fit leaves out columns that hold neither numbers, text nor dates: {examples(lost, 8)}.")
        table = replace(table, frame=table.frame.loc[:, kept])
    models = fit._models if is_storable(fit._models) else None
    return replace(fit, notes=notes.publish(), _table=table, _models=models)


def _without_data(estimates: Estimates) -> Estimates:
    """Deferred influence refers to the fit's data. The clusters' sums stay, as they need not be those of the units'."""
    if estimates.deferred is None or all(isinstance(source, StoredInfluence) for source in estimates.deferred.sources):
        return estimates
    influence = estimates.by_unit()
    rows, units = influence.shape
    # SciPy's own conversion would take five times the memory.
    columns = np.tile(np.arange(units, dtype=np.int32), rows)
    starts = np.arange(rows + 1, dtype=np.int32 if influence.size < 2**31 else np.int64) * units
    held = StoredInfluence(sparse.csr_array((influence.ravel(), columns, starts), shape=influence.shape))
    return replace(estimates, deferred=DeferredInfluence.of(held))
