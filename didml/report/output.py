"""Write a file whole or not at all."""

import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from didml.errors import DataError


@contextmanager
def atomic_path(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a temporary path, with the same suffix, that takes the place of `path` if the block succeeds.

    A symbolic link is followed. An existing file keeps its permissions, and a new one gets the usual ones.
    A place that cannot be written to raises a `DataError`.
    """
    target = _target(path)
    temporary = target.with_name(f".didml-{secrets.token_hex(6)}{target.suffix}")
    try:
        temporary.touch(exist_ok=False)
        if target.exists():
            shutil.copymode(target, temporary)
        yield temporary
        with temporary.open("rb+") as written:
            os.fsync(written.fileno())
        temporary.replace(target)
    except OSError as error:
        raise _refusal(path, f"{error.strerror or error}. Close it if it is open, or choose another place") from error
    finally:
        with suppress(OSError):
            temporary.unlink()


def _target(path: str | os.PathLike[str]) -> Path:
    name = os.fspath(path) if isinstance(path, os.PathLike) else path
    if not isinstance(name, str) or not name or "\0" in name:
        raise DataError(f"The output must be the path of a file, not {name!r}.")
    target = os.path.realpath(os.path.expanduser(name))
    if os.path.isdir(target) or name.endswith(("/", os.sep)):
        raise _refusal(path, "it is a folder. Name a file inside it")
    if not os.path.isdir(folder := os.path.dirname(target)):
        raise _refusal(path, f"the folder {folder!r} does not exist. Create it first")
    # Renaming would replace a device, a pipe or a protected file where opening it would not.
    if os.path.lexists(target) and not os.path.isfile(target):
        raise _refusal(path, "it is not a regular file. Choose another name")
    if os.path.exists(target) and not os.access(target, os.W_OK):
        raise _refusal(path, "it is read-only. Choose another name")
    return Path(target)


def _refusal(path: str | os.PathLike[str], reason: str) -> DataError:
    return DataError(f"Cannot write {os.fspath(path)!r}: {reason}.")
