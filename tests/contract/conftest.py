import warnings

import pytest


@pytest.fixture(autouse=True)
def warnings_are_errors():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        yield


@pytest.fixture(scope="session", autouse=True)
def libraries():
    """Load the heavy libraries first: what they warn of on import is not under test."""
    import matplotlib

    matplotlib.use("Agg")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        import linearmodels  # noqa: F401
        import maketables  # noqa: F401
        import matplotlib.pyplot
        import pyfixest.estimation  # noqa: F401
