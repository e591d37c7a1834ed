"""The command line: a thin layer over the public functions."""

import os
import sys
import warnings
from collections.abc import Sequence

from didml.cli.output import say
from didml.cli.parser import parse, with_flags
from didml.errors import DataError, DidmlWarning, explaining_memory
from didml.results.guard import Unusable

__all__ = ["main"]

_FAILED = 2
_INTERRUPTED = 130
_BROKEN_PIPE = 141


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command and return its exit status.

    Parameters
    ----------
    argv : list of str, optional
        The arguments after the program's name. By default, those of the process.

    Returns
    -------
    int
        0 for success, 1 if a cross-check disagrees, 2 for an error, 130 after Ctrl-C and 141 for a closed pipe.

    Examples
    --------
    >>> main(["--version"])  # doctest: +ELLIPSIS
    didml ...
    0
    """
    try:
        status = _run(sys.argv[1:] if argv is None else argv)
        sys.stdout.flush()
    except KeyboardInterrupt:
        say("interrupted")
        return _INTERRUPTED
    except BrokenPipeError:
        _discard_output()
        return _BROKEN_PIPE
    except (DataError, ImportError) as error:
        if isinstance(error, Unusable) and os.environ.get("DIDML_TRACEBACK"):
            raise
        say(f"error: {with_flags(str(error))}")
        return _FAILED
    except OSError as error:
        say(f"error: {error}")
        _discard_output()
        return _FAILED
    except Exception as error:
        if os.environ.get("DIDML_TRACEBACK"):
            raise
        say(f"error: unexpected {type(error).__name__}: {error} (set DIDML_TRACEBACK=1 to see where)")
        return _FAILED
    return status


def _run(argv: Sequence[str]) -> int:
    try:
        command, arguments = parse(argv)
    except SystemExit as stop:
        return int(stop.code or 0)
    with warnings.catch_warnings(), explaining_memory():
        warnings.simplefilter("default", DidmlWarning)
        warnings.showwarning = _show_warning
        return command(arguments)


def _show_warning(message: Warning | str, *details: object, **more: object) -> None:
    say(f"warning: {with_flags(str(message))}")


def _discard_output() -> None:
    """Python flushes standard output again as it exits, and would report the same failure with a traceback."""
    try:
        sys.stdout.flush()
    except OSError:
        with open(os.devnull, "w") as nowhere:
            os.dup2(nowhere.fileno(), sys.stdout.fileno())
