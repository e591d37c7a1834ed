import warnings

import pytest

from tests.contract.estimators import SEED_WARNING


@pytest.fixture(autouse=True)
def warnings_are_errors():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.filterwarnings("ignore", SEED_WARNING)
        # The tables have few treated units, so their other units often lie outside the range.
        warnings.filterwarnings("ignore", "newdata leaves the treated units' range")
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
