"""The test workers already use every core, so threads inside the linear algebra would only compete with them."""

import pytest
from threadpoolctl import threadpool_limits


@pytest.fixture(scope="session", autouse=True)
def one_thread_for_linear_algebra():
    import scipy.linalg  # noqa: F401 (SciPy has its own BLAS, which must be loaded to be limited.)

    with threadpool_limits(1):
        yield
