"""What expressions can read beside variables: scalars, matrices and the results of earlier commands."""

from dataclasses import dataclass, field
from typing import TypeAlias

import pandas as pd

from didml.errors import DataError, examples


class Unsupported(DataError):
    """A line that Stata could run but didml cannot, so that ``capture`` must not pass over it."""


@dataclass(frozen=True)
class Unknown:
    """Stands for whatever a skipped line would have made, so that using it is an error."""

    line: int
    command: str

    def error(self, what: str) -> Unsupported:
        return Unsupported(
            f"{what} would come from line {self.line} ({self.command}), which was skipped. "
            "Write the value out, or save the prepared data from Stata and start there."
        )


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
    default_type, abbreviates
        What ``set type`` and ``set varabbrev`` change.
    """

    named: dict[str, Value | Unknown] = field(default_factory=lambda: {"_rc": 0.0})
    returned: dict[str, dict[str, Value] | Unknown] = field(default_factory=lambda: {"r": {}, "e": {}, "c": {}})
    default_type: str = "float"
    abbreviates: bool = True

    def value(self, name: str) -> Value:
        """A scalar or a matrix."""
        if name not in self.named:
            raise Unsupported(f"there is no scalar or matrix {name}.")
        if isinstance(value := self.named[name], Unknown):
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
