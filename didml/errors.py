"""Errors, warnings and notes: how didml tells the user about their input."""

import contextlib
import difflib
import enum
import inspect
import itertools
import numbers
import os
import warnings
from collections.abc import Iterable, Iterator
from contextvars import ContextVar
from typing import Any, SupportsIndex

_PACKAGE = os.path.dirname(__file__) + os.sep


class DataError(ValueError):
    """The data or an argument cannot be used. The message names the cause and the remedy.

    Examples
    --------
    >>> import didml
    >>> try:
    ...     didml.att_gt("y ~ 1", didml.simulate.staggered(200), unit="units", time="time", cohort="cohort")
    ... except didml.DataError as error:
    ...     print(error)  # doctest: +ELLIPSIS
    unit... Did you mean 'unit'?...
    """


class MissingColumn(DataError):
    """An argument or a formula names a column that the data do not have."""


class OutOfMemory(DataError, MemoryError):
    """The work needs more memory than this process may take."""


@contextlib.contextmanager
def explaining_memory() -> Iterator[None]:
    """Turn a failed allocation into an error with a remedy. It also serves as a decorator."""
    try:
        yield
    except OutOfMemory:
        raise
    except MemoryError as error:
        raise OutOfMemory(
            f"The memory ran out{f' ({error})' if str(error) else ''}. Use fewer units, covariates or cells (coarser "
            "periods), pass n_jobs=1, or raise the limit (ulimit -v, or the job's or container's memory)."
        ) from None


class DidmlWarning(UserWarning):
    """Something was dropped, assumed or is unreliable. The result's ``notes`` hold the same text.

    Examples
    --------
    >>> import didml, warnings
    >>> data = didml.simulate.staggered(200)
    >>> data.loc[0, "y"] = None
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("ignore", didml.DidmlWarning)
    ...     fit = didml.att_gt("y ~ 1", data, unit="unit", time="time", cohort="cohort")
    >>> len(fit.notes) > 0
    True
    """


class NoteCode(enum.Enum):
    """The kinds of note that other code acts on. The values are in saved files, and must never change."""

    # Asymptotic standard errors with few clusters. In the second, the remedy is a whole native call, as R's and
    # Stata's commands have no argument that calibrates.
    FEW_CLUSTERS = "few_clusters"
    FEW_CLUSTERS_IN_COMPAT = "few_clusters_in_compat"
    # What calibrated inference assumes of a cohort with one or two clusters.
    LONE_CLUSTERS = "lone_clusters"
    NO_STANDARD_ERRORS = "no_standard_errors"
    ROUGH_CALIBRATION = "rough_calibration"
    # Standard errors that ignore that the CATTs were estimated.
    DESCRIPTIVE = "descriptive"
    # Bootstrap standard errors from the interquartile range, as in R.
    QUARTILE_BOOTSTRAP = "quartile_bootstrap"


class Note(str):
    """A note with a code. To users it is a string; the package tests its code, and never its words.

    Its text is the `statement`, followed by the `remedy` if there is one. Other notes are plain strings.
    """

    statement: str
    code: NoteCode
    remedy: str

    def __new__(cls, statement: str, code: NoteCode, remedy: str = "") -> "Note":
        note = super().__new__(cls, f"{statement} {remedy}" if remedy else statement)
        note.statement, note.code, note.remedy = statement, code, remedy
        return note

    def __reduce__(self) -> tuple[Any, ...]:
        return Note, (self.statement, self.code, self.remedy)


def code_of(note: str) -> NoteCode | None:
    """A note's code, or None if it has none."""
    return note.code if isinstance(note, Note) else None


_SILENCED: ContextVar[frozenset[NoteCode]] = ContextVar("silenced", default=frozenset())


@contextlib.contextmanager
def silencing(*codes: NoteCode) -> Iterator[None]:
    """Within this block, notes with these codes are recorded but raise no warning."""
    token = _SILENCED.set(_SILENCED.get() | set(codes))
    try:
        yield
    finally:
        _SILENCED.reset(token)


class Notes:
    """Collects what a computation dropped, recoded or assumed."""

    def __init__(self, earlier: Iterable[str] = ()) -> None:
        self._texts = list(earlier)
        self._warnings: list[str] = []

    def add(self, text: str) -> None:
        """Record something that needs no attention."""
        self._texts.append(text)

    def warn(self, text: str) -> None:
        """Record something that the user should see even without reading the notes."""
        self.add(text)
        self._warnings.append(text)

    def publish(self) -> tuple[str, ...]:
        """Raise the pending warnings and return every note."""
        for text in dict.fromkeys(self._warnings):
            warn(text)
        self._warnings.clear()
        return tuple(dict.fromkeys(self._texts))


def warn(text: str) -> None:
    """Raise a `DidmlWarning` that points at the caller's line, outside this package."""
    if code_of(text) in _SILENCED.get():
        return
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith((_PACKAGE, contextlib.__file__)):
        frame, level = frame.f_back, level + 1
    warnings.warn(str(text), DidmlWarning, stacklevel=level)


def count(number: SupportsIndex, noun: str) -> str:
    """A number with its noun: '1 unit', '1,200 units'."""
    return f"{int(number):,} {noun}{'' if number == 1 else 's'}"


def plain(value: object) -> str:
    """A value as a person would type it: 2004 for 2004.0, and a date without its midnight."""
    if isinstance(value, float):
        return str(int(value)) if value.is_integer() and abs(value) < 1e18 else f"{value:.10g}"
    return value if isinstance(value, str) else str(value).removesuffix(" 00:00:00")


def event_text(event: float) -> str:
    """An event time in at most six decimals, 0.083333 for a month in years. An argument accepts it in this form."""
    return plain(round(float(event), 6))


def event_examples(events: Iterable[float], limit: int) -> str:
    """The first few event times, each as `event_text` gives it."""
    return examples((float(event_text(event)) for event in events), limit)


def examples(values: Iterable[object], limit: int = 3) -> str:
    """The first few values, with text in quotes."""
    first = list(itertools.islice(values, limit + 1))
    shown = [repr(str(value)) if isinstance(value, str) else plain(value) for value in first[:limit]]
    return ", ".join(shown) + (", ..." if len(first) > limit else "")


def suggestion(name: object, known: Iterable[object]) -> str:
    """A sentence that offers the nearest known name, or lists some when none is near."""
    names = {str(item).lower(): str(item) for item in known}
    nearest = difflib.get_close_matches(str(name).lower(), names, n=1, cutoff=0.5)
    if nearest:
        return f"Did you mean {names[nearest[0]]!r}?"
    return f"Choose from {examples(names.values(), 12)}."


def check_choice(argument: str, value: object, choices: Iterable[object]) -> None:
    """Refuse a value that is not one of the choices."""
    choices = list(choices)
    if not any(isinstance(value, type(choice)) and value == choice for choice in choices):
        hint = suggestion(value, choices)
        listed = f" The choices are {examples(choices, 12)}." if hint.endswith("?") else ""
        raise DataError(f"{argument}={value!r} is not an option. {hint}{listed}")


def check_whole(argument: str, value: object, minimum: int) -> None:
    """Refuse anything but a whole number of at least `minimum`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < minimum:
        raise DataError(f"{argument}={value!r} must be a whole number of at least {minimum}.")
