"""What expressions can read beside variables: scalars, matrices and the results of earlier commands."""

import fnmatch
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, TypeAlias, TypeVar

import pandas as pd

from didml.errors import DataError, examples

_T = TypeVar("_T")


@dataclass(frozen=True)
class Unknown:
    """Stands for whatever a skipped line would have made, so that no number can come from it.

    Attributes
    ----------
    line, command
        The first cause: what is made from something unknown names that one's line, and not its own.
    reason
        Why the line is not supported. It is empty for one that only shows something or fits another model.
    """

    line: int
    command: str
    reason: str = ""

    def error(self, what: str) -> "Unsupported":
        text = f"{what} would come from line {self.line} ({self.command}), which was skipped"
        error = Unsupported(f"{text}: {self.reason}" if self.reason else f"{text}. Write the value out.")
        error.cause = self
        return error


class Unsupported(DataError):
    """A line that Stata could run but didml cannot. `cause` is set if it needs something unknown."""

    cause: Unknown | None = None


class UnknownFunction(Unsupported):
    """A function that didml lacks, or a misspelt one."""


def mark_unknown(held: dict[str, Any], pattern: str, unknown: Unknown) -> None:
    """Make a name unknown; or with ``*`` in it, every name that fits, whether or not it is defined yet."""
    held |= dict.fromkeys([pattern, *(name for name in held if fits(name, pattern))], unknown)


def fits(name: str, pattern: str) -> bool:
    """Whether a name fits a pattern, in which only ``*`` is special."""
    if "*" not in pattern:
        return name == pattern
    return fnmatch.fnmatchcase(name, re.sub(r"[\[?]", r"[\g<0>]", pattern))


def entry(held: Mapping[str, _T], name: str) -> _T | None:
    """What is held under a name, or else under a pattern that `mark_unknown` left."""
    if name in held:
        return held[name]
    return next((value for pattern, value in held.items() if fits(name, pattern)), None)


Value: TypeAlias = float | str | pd.DataFrame


@dataclass
class Memory:
    """Scalars, matrices and stored results. As in Stata, ``use`` and ``restore`` leave them alone.

    Attributes
    ----------
    named
        Scalars and matrices, and ``_rc``.
    returned
        The contents of ``r()``, ``e()`` and ``c()``.
    labels
        The value labels that skipped lines would have defined.
    default_type, abbreviates
        What ``set type`` and ``set varabbrev`` change.
    """

    named: dict[str, Value | Unknown] = field(default_factory=lambda: {"_rc": 0.0})
    returned: dict[str, dict[str, Value] | Unknown] = field(default_factory=lambda: {"r": {}, "e": {}, "c": {}})
    labels: dict[str, Unknown] = field(default_factory=dict)
    default_type: str = "float"
    abbreviates: bool = True

    def value(self, name: str) -> Value:
        """A scalar or a matrix."""
        if (value := entry(self.named, name)) is None:
            raise Unsupported(f"there is no scalar or matrix {name}.")
        if isinstance(value, Unknown):
            raise value.error(name)
        return value

    def result(self, kind: str, name: str) -> Value:
        """A stored result such as ``r(mean)``. One that is absent is an error, where Stata has a missing value."""
        results = self.returned[kind]
        if isinstance(results, Unknown):
            raise results.error(f"{kind}({name})")
        if name not in results:
            held = f"It holds {examples(results, 20)}." if results else "No earlier command has filled it."
            raise Unsupported(f"{kind}({name}) is not among the results in {kind}(). {held}")
        return results[name]
