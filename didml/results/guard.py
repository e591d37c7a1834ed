"""What a result's methods raise when they fail for a reason that no check foresaw.

Loading checks each field's type, shape and range, but an edited file can still hold numbers that no fit gives, such
as a covariance matrix with no root. A failure on a loaded result may come from that or from a bug in didml, and
nothing here can tell which. So the error is passed on in full, with the place where it arose and both explanations.
"""

import functools
import inspect
import traceback
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, TypeVar, cast

from didml.errors import DataError, explaining_memory

_Function = TypeVar("_Function", bound=Callable[..., Any])
_NOT_THE_FILES_FAULT = (DataError, MemoryError, OSError, ImportError, Warning)
_HOOKS = ("_repr_html_", "__maketables_")


class Unusable(DataError):
    """A loaded result passed the checks of loading, and failed in use. The original error is its ``__cause__``."""


def guarded(function: _Function) -> _Function:
    """Decorate a function whose first argument is a result, or holds several.

    A failed allocation gets its remedy. Other errors change only if the result came from a file.
    """

    @functools.wraps(function)
    def run(*arguments: Any, **options: Any) -> Any:
        try:
            with explaining_memory():
                return function(*arguments, **options)
        except _NOT_THE_FILES_FAULT:
            raise
        except Exception as error:
            if not _is_given_a_loaded_result(function, arguments, options):
                raise
            place = traceback.extract_tb(error.__traceback__)[-1]
            raise Unusable(
                f"{type(error).__name__}: {error} (in {place.name}, {Path(place.filename).name} line {place.lineno}). "
                f"This unexpected error arose in {function.__name__}, on a result that was loaded from a file. If the "
                "arguments are right and the file is as didml saved it, this is a bug in didml: please report it with "
                "the traceback. If the file was changed, fit and save again."
            ) from error

    return cast(_Function, run)


class Guarded:
    """Each subclass has its public methods and properties `guarded`."""

    def __init_subclass__(cls) -> None:
        for name, member in list(vars(cls).items()):
            if name.startswith("_") and not name.startswith(_HOOKS):
                continue
            if inspect.isfunction(member):
                setattr(cls, name, guarded(member))
            elif isinstance(member, property) and member.fget is not None:
                setattr(cls, name, member.getter(guarded(member.fget)))
            elif isinstance(member, functools.cached_property):
                member.func = guarded(member.func)


def _is_given_a_loaded_result(function: Callable[..., Any], arguments: Any, options: Any) -> bool:
    try:
        first, *_ = inspect.signature(function).bind(*arguments, **options).arguments.values()
    except TypeError:
        return False
    given = first.values() if isinstance(first, Mapping) else first if isinstance(first, list | tuple) else [first]
    return any(hasattr(result, "_about") and not result._about.fitted_here for result in given)
