"""The format's records. Each module here lists those of one part of the package in ``RECORDS``."""

import functools
import importlib
import pkgutil
from typing import Any

from didml.results.storage.schema import Record

RECORDS: dict[str, Record] = {
    record.name: record
    for module in pkgutil.iter_modules(__path__)
    for record in importlib.import_module(f"{__name__}.{module.name}").RECORDS
}
_AT = {f"didml.{record.place}": record for record in RECORDS.values()}


def record_of(kind: type) -> Record | None:
    return _AT.get(f"{kind.__module__}.{kind.__qualname__}")


@functools.cache
def lineage(name: str) -> tuple[Record, ...]:
    """The records of a record's base classes, and then itself."""
    return tuple(record for base in reversed(RECORDS[name].type.__mro__) if (record := record_of(base)))


def is_result(value: Any) -> bool:
    record = record_of(type(value))
    return record is not None and record.is_result


@functools.cache
def stored_fields(name: str) -> dict[str, str]:
    """The attribute behind each of a record's fields in the file."""
    renamed = {attribute: field for record in lineage(name) for attribute, field in record.renamed.items()}
    kept = (attribute for attribute in RECORDS[name].annotations if attribute not in omitted_fields(name))
    return {renamed.get(attribute, attribute.lstrip("_")): attribute for attribute in kept}


def omitted_fields(name: str) -> dict[str, Any]:
    return {attribute: None for record in lineage(name) for attribute in record.omitted}
