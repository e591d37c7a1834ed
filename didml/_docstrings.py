"""Docstrings that share the entries of their common arguments."""

import inspect
import re
from collections.abc import Callable
from typing import Any, TypeVar

_Function = TypeVar("_Function", bound=Callable[..., Any])
_PARAMETERS, _RETURNS = "Parameters\n----------\n", "\n\nReturns\n"


def _entries(text: str) -> dict[str, str]:
    """Each argument's numpydoc entry. One entry may describe several arguments, as in ``a, b : int``."""
    entries = re.findall(r"^\S.*(?:\n {4}.*)+", text, re.MULTILINE)
    return {name: entry for entry in entries for name in entry.partition(" : ")[0].split(", ")}


def add_shared_arguments(function: _Function, shared: str) -> _Function:
    """Add the `shared` numpydoc entries that a docstring's Parameters lack, all in the signature's order."""
    if function.__doc__:  # python -OO strips docstrings.
        head, _, tail = inspect.cleandoc(function.__doc__).partition(_RETURNS)
        summary, _, written = head.partition(_PARAMETERS)
        entries = _entries(shared) | _entries(written)
        listed = dict.fromkeys(entries[name] for name in inspect.signature(function).parameters)
        function.__doc__ = f"{summary.rstrip()}\n\n{_PARAMETERS}" + "\n".join(listed) + _RETURNS + tail
    return function
