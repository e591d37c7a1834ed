"""Refuse work that cannot fit in memory, before any of it is allocated."""

import functools
import sys
from contextlib import suppress
from pathlib import Path, PurePosixPath

import psutil

from didml.errors import DataError

_MEMBERSHIP = Path("/proc/self/cgroup")
_CGROUPS = Path("/sys/fs/cgroup")
# Arrays of up to this many bytes (34 MB) are not checked, which spares small fits the system calls.
_ALWAYS_FITS = 2**25
# The share of the free memory that the counted arrays may take. The rest is left for temporaries, which are not
# counted.
_USABLE_SHARE = 0.8


def memory_limit() -> int:
    """The bytes that this process can still take, under the tightest of the machine's, its job's and its own limits."""
    used = psutil.Process().memory_info()
    room = [limit - used.rss for limit in (psutil.virtual_memory().total, *_cgroup_limits(_MEMBERSHIP, _CGROUPS))]
    if sys.platform == "linux":
        import resource

        for kind, taken in ((resource.RLIMIT_AS, used.vms), (resource.RLIMIT_DATA, used.data)):
            if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                room.append(limit - taken)
    return max(min(room), 0)


@functools.cache
def _cgroup_limits(membership: Path, mount: Path) -> tuple[int, ...]:
    """The limits of this process's control groups and of all their parents, where SLURM and containers set them."""
    texts: list[str] = []
    for line in _read(membership).splitlines():
        _, controllers, path = line.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        root, name = (mount / "memory", "memory.limit_in_bytes") if controllers else (mount, "memory.max")
        group = PurePosixPath(path.lstrip("/"))
        texts += [_read(root / folder / name).strip() for folder in (group, *group.parents)]
    return tuple(int(text) for text in texts if text.isdigit())


def _read(path: Path) -> str:
    with suppress(OSError):
        return path.read_text(errors="replace")
    return ""


def check_memory(numbers: float, what: str, remedy: str) -> None:
    """Raise a `DataError` if `numbers` more float64 values would take most of the free memory.

    `what` names the work that needs them, and `remedy` says how to need fewer.
    """
    if not fits_in_memory(numbers):
        raise DataError(
            f"{what} would need {8 * numbers / 1e9:,.2f} GB of memory, and {memory_limit() / 1e9:,.2f} GB is left for "
            f"this process. {remedy}"
        )


def fits_in_memory(numbers: float) -> bool:
    """Whether so many more float64 values leave room for temporaries."""
    return 8 * numbers <= _ALWAYS_FITS or 8 * numbers <= _USABLE_SHARE * memory_limit()


def copies_that_fit(numbers: float, beside: float) -> int:
    """How many copies of `numbers` float64 values fit in half of the free memory, and at least one.

    `beside` further values are set aside first.
    """
    if 8 * numbers <= _ALWAYS_FITS:
        return sys.maxsize
    return max(int((memory_limit() - 8 * beside) / (16 * numbers)), 1)
