"""How a record of the format is declared: its class, its arrays' shapes, and what else must hold."""

import dataclasses
import importlib
import typing
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any


class Inconsistent(Exception):
    """A value has the wrong type, shape or range, or contradicts another."""


def require(condition: object, what: str) -> None:
    """Refuse a record unless the condition holds. `what` says what should be true."""
    if not condition:
        raise Inconsistent(what)


@dataclass(frozen=True)
class Record:
    """A dataclass that may be saved. A file names it by `name`, never by its class or module.

    Its fields are the dataclass's own, without a leading underscore, and must have the annotated types.

    Attributes
    ----------
    place
        The class's path inside didml. It is imported only when a file holds the record.
    shapes
        For each array, and any table, tuple, dict or number that needs it, words that say what it must be:

        - a size for each axis: a number or a name. Sizes of one name are equal: within the record if the name is in
          lower case, and throughout the result if it is capitalised, as ``Units``, ``Rows``, ``Periods``,
          ``Covariates`` and ``Terms`` (the rows of ``tidy()``) are;
        - ``<size`` if it holds indices (a dict's keys) from 0 to below that size;
        - ``nan``, ``inf`` and ``-inf`` if it may hold those; otherwise its numbers are finite and moderate;
        - ``nonnegative``, ``positive``, ``sorted``, ``increasing``, or an exact type such as ``int32``.

        A dotted name, such as ``_estimates.values``, ties the sizes of a part to this record's.
    rule
        Calls `require` for whatever the shapes cannot say. The record's parts and shapes have been checked by then.
    renamed
        The name in the file of each attribute that has been renamed since. Names in files are fixed for good.
    omitted
        Attributes that are never written or read, and are None after loading.
    from_format_1
        Turns the fields of a format 1 file, by their names in the file, into today's. A new field with a default
        needs nothing here.

    A subclass's record also gets the shapes, rules and the rest of its base classes' records.
    """

    name: str
    place: str
    shapes: Mapping[str, str] = field(default_factory=dict)
    rule: Callable[[Any], None] | None = None
    renamed: Mapping[str, str] = field(default_factory=dict)
    omitted: tuple[str, ...] = ()
    from_format_1: Callable[[dict[str, Any]], dict[str, Any]] | None = None

    @cached_property
    def type(self) -> Any:
        module, _, name = f"didml.{self.place}".rpartition(".")
        return getattr(importlib.import_module(module), name)

    @property
    def is_result(self) -> bool:
        return "_about" in self.annotations

    @cached_property
    def annotations(self) -> dict[str, Any]:
        hints = typing.get_type_hints(self.type, include_extras=True)
        return {item.name: hints[item.name] for item in dataclasses.fields(self.type) if item.init}
