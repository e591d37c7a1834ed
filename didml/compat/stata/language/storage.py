"""Stata's storage types: what each can hold, and how ``replace`` widens one."""

import numpy as np
from numpy.typing import NDArray

from didml._types import Floats
from didml.errors import DataError

# The limits of Stata's storage types (``help data types``). The numbers above each range encode missing values.
LONGEST_TEXT = 2045
_INTEGERS = {"byte": (-127, 100), "int": (-32_767, 32_740), "long": (-2_147_483_647, 2_147_483_620)}
_LARGEST_FLOAT = 1.7e38


def stored(values: NDArray, storage: str) -> NDArray:
    """Values as they read back from a variable of this type. Text is as wide as it needs: see `cut_to_width`."""
    if values.dtype == object:
        return values
    if storage.startswith("str"):
        raise DataError(f"type mismatch: a {storage} variable cannot hold numbers.")
    if storage in _INTEGERS:
        low, high = _INTEGERS[storage]
        values = np.trunc(values)
        return np.where((values >= low) & (values <= high), values, np.nan)
    if storage == "float":
        return np.where(np.abs(values) < _LARGEST_FLOAT, values, np.nan).astype(np.float32).astype(float)
    return values


def cut_to_width(texts: NDArray, storage: str) -> NDArray:
    """Text as a new variable of this type holds it: a ``str#`` has room for # bytes."""
    if not (width := _width(storage)):
        return texts
    return np.array([text.encode(errors="replace")[:width].decode(errors="replace") for text in texts], object)


def text_type(texts: NDArray, declared: str) -> str:
    """The type of a text variable, which widens with its contents."""
    width = max([1, _width(declared), *(len(text.encode(errors="replace")) for text in set(texts))])
    return "strL" if declared == "strL" or width > LONGEST_TEXT else f"str{width}"


def promoted(values: NDArray, storage: str) -> str:
    """The type to which ``replace`` widens an integer variable that cannot hold its new values."""
    if storage not in _INTEGERS or values.dtype == object:
        return storage
    for wider in list(_INTEGERS)[list(_INTEGERS).index(storage) :]:
        if np.array_equal(stored(values, wider), values, equal_nan=True):
            return wider
    return "double" if storage == "long" or not (np.nan_to_num(values) % 1).any() else "float"


def as_replaced(values: NDArray, storage: str) -> NDArray:
    """Each value as it reads back once ``replace`` has widened the variable for it."""
    if storage in ("byte", "int") and values.dtype != object:
        return np.where(values % 1 == 0, values, stored(values, "float"))
    return stored(values, "float") if storage == "float" else values


def imported_type(values: Floats, fractional: str) -> str:
    """The type that ``import`` chooses: the smallest that holds whole numbers, and `fractional` for others."""
    storage = promoted(values, "byte")
    if storage != "float":
        return storage
    return "double" if (np.abs(values) >= _LARGEST_FLOAT).any() else fractional


def _width(storage: str) -> int:
    return int(storage[3:]) if storage.startswith("str") and storage[3:].isdigit() else 0
