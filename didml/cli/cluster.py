"""Send a command's work to a dask cluster."""

from collections.abc import Iterator
from contextlib import contextmanager

import joblib

from didml.errors import DataError

_SECONDS_TO_CONNECT = 10


@contextmanager
def running_on(address: str | None) -> Iterator[None]:
    """Make the scheduler at this address joblib's backend. Without one, the work stays here."""
    if address is None:
        yield
        return
    try:
        from distributed import Client
    except ImportError:
        raise DataError('--scheduler needs dask. Install it with: pip install "dask[distributed]"') from None
    # Without an address, the client would start a cluster of its own.
    if not address.strip():
        raise DataError("--scheduler is empty. Give the address that 'dask scheduler' prints.")
    try:
        client = Client(address, timeout=_SECONDS_TO_CONNECT)
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        raise DataError(
            f"Cannot reach a dask scheduler at {address!r} ({error}). Give the address that 'dask scheduler' prints."
        ) from None
    with client:
        if not client.nthreads():
            raise DataError(f"The scheduler at {address!r} has no workers. Start one with: dask worker {address}")
        with joblib.parallel_config(backend="dask"):
            yield
