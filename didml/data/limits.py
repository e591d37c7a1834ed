"""Refuse work that cannot fit in memory, before any of it is allocated."""

from pathlib import Path

import psutil

from didml.errors import DataError

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
_ALWAYS_FITS = 2**27


def memory_limit() -> int:
    """The bytes of memory that this machine or container has."""
    texts = [path.read_text().strip() for path in map(Path, _CONTAINER_LIMITS) if path.is_file()]
    return min([psutil.virtual_memory().total, *(int(text) for text in texts if text.isdigit())])


def check_memory(numbers: float, what: str, remedy: str) -> None:
    """Refuse to hold this many float64 values if they would take most of the memory."""
    needed = 8 * numbers
    if needed > _ALWAYS_FITS and needed > 0.8 * (limit := memory_limit()):
        raise DataError(
            f"{what} would need {needed / 1e9:,.1f} GB of memory, and there is {limit / 1e9:,.1f} GB. {remedy}"
        )
