"""Check a result against its records, so that no method meets a value that fitting could not have made."""

import functools
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from didml.errors import DataError
from didml.results.storage.annotations import conforms
from didml.results.storage.records import is_result, lineage, record_of, stored_fields
from didml.results.storage.schema import Inconsistent, Record, require

# Above all that data may hold, and with room for sums of squares.
_LARGEST = 1e100
_TESTS: dict[str, Callable[[Any], Any]] = {
    "nonnegative": lambda values: not (values < 0).any(),
    "positive": lambda values: not (values <= 0).any(),
    "sorted": lambda values: (values[1:] >= values[:-1]).all(),
    "increasing": lambda values: (values[1:] > values[:-1]).all(),
}
_TYPES = {f"{kind}{bits}" for kind in ("int", "uint", "float") for bits in (8, 16, 32, 64)}
_FLAGS = {"nan", "inf", "-inf", *_TESTS, *_TYPES}


def check(result: Any) -> None:
    """Raise `Inconsistent` unless each record has its types and shapes, and keeps its rules."""
    found: dict[int, tuple[Record, Any]] = {}
    _collect(result, result, found)
    shared: dict[str, int] = {}
    bounds = []
    for record, value in found.values():
        sizes: dict[str, int] = {}
        for path, shape in (item for base in lineage(record.name) for item in base.shapes.items()):
            part = functools.reduce(
                lambda whole, name: None if whole is None else getattr(whole, name), path.split("."), value
            )
            if part is None:
                continue
            with _about(f"{record.name}.{path}"):
                _check_sizes(part, shape.split(), sizes, shared)
                if "." not in path:
                    _check_values(part, shape.split())
            if "<" in shape:
                bounds.append((f"{record.name}.{path}", part, shape.partition("<")[2].split()[0], sizes))
    for place, part, size, sizes in bounds:
        with _about(place):
            indices, limit = _numbers(part), int(size) if size.isdigit() else (sizes | shared)[size]
            require(not indices.size or 0 <= indices.min() <= indices.max() < limit, f"indices lie below {limit}")
    for record, value in found.values():
        with _about(record.name), np.errstate(all="ignore"):
            for base in lineage(record.name):
                if base.rule is not None:
                    base.rule(value)


def _collect(value: Any, result: Any, found: dict[int, tuple[Record, Any]]) -> None:
    """Check the types of the records within a value, and list them, each after its parts."""
    if isinstance(value, tuple | Mapping):
        for item in value.values() if isinstance(value, Mapping) else value:
            _collect(item, result, found)
    elif is_result(value) and value is not result:
        check(value)
    elif (record := record_of(type(value))) is not None and id(value) not in found:
        for attribute in stored_fields(record.name).values():
            part = getattr(value, attribute)
            with _about(f"{record.name}.{attribute}"):
                require(conforms(part, record.annotations[attribute]), "the type is right")
            _collect(part, result, found)
        found[id(value)] = record, value


@contextmanager
def _about(place: str) -> Iterator[None]:
    try:
        yield
    except Inconsistent as error:
        raise Inconsistent(f"in {place}, it is not true that {error}") from None
    except DataError:
        raise
    except Exception as error:  # A rule may try a record's own methods.
        raise Inconsistent(f"{place} cannot be used") from error


def _check_sizes(part: Any, words: list[str], local: dict[str, int], shared: dict[str, int]) -> None:
    axes = [word for word in words if word not in _FLAGS and not word.startswith("<")]
    shape = (len(part),) if isinstance(part, tuple | Mapping | pd.DataFrame) else getattr(part, "shape", ())
    require(len(shape) == len(axes), f"there are {len(axes)} axes")
    for axis, size in zip(axes, shape, strict=True):
        expected = int(axis) if axis.isdigit() else (shared if axis[0].isupper() else local).setdefault(axis, size)
        require(size == expected, f"the size {size} is {expected}")


def _check_values(part: Any, words: list[str]) -> None:
    if isinstance(part, tuple | Mapping | pd.DataFrame | pd.Index):
        return
    values = _numbers(part)
    if values.size and not -_LARGEST < float(values.min()) <= float(values.max()) < _LARGEST:
        odd = values[~(np.abs(values.astype(float, copy=False)) < _LARGEST)]
        require({str(number) for number in np.unique(odd)} <= set(words), "numbers are finite")
    for word in words:
        if word in _TYPES or word in _TESTS:
            require(values.dtype == word if word in _TYPES else _TESTS[word](values), f"numbers are {word}")


def _numbers(part: Any) -> np.ndarray:
    return part.data if sparse.issparse(part) else np.asarray(list(part) if isinstance(part, Mapping) else part)
