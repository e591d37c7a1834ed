"""The one list of estimators, read by the command line, `compare`, the report, `crosscheck` and the contract tests."""

from collections.abc import Callable

from didml.estimators.att_gt import AttGT
from didml.estimators.base import ContractError, Estimator
from didml.estimators.ddd import DDD
from didml.estimators.dose_response import DoseResponse
from didml.estimators.etwfe import ExtendedTWFE
from didml.estimators.forest import CausalForests
from didml.estimators.imputation import ImputationEstimator
from didml.estimators.mldid import MLDID
from didml.estimators.sun_abraham import SunAbrahamEstimator
from didml.estimators.switching import SwitchingEstimator
from didml.estimators.synthetic import SyntheticDiD
from didml.estimators.twfe import TWFE, ThreeWayFE
from didml.traits import DECLARED, Traits

# By name, in the order in which `compare` shows them.
ESTIMATORS: dict[str, type[Estimator]] = {}


def register(estimator: type[Estimator]) -> None:
    """Add an estimator, whose public function `didml` exports under the same name."""
    if not hasattr(estimator, "name") or not hasattr(estimator, "traits"):
        raise ContractError(f"{estimator.__name__} must state its name and its traits.")
    ESTIMATORS[estimator.name], DECLARED[estimator.name] = estimator, estimator.traits_for


def names_with(condition: Callable[[Traits], object]) -> list[str]:
    """The estimators whose traits meet a condition under their default arguments."""
    return [name for name, estimator in ESTIMATORS.items() if condition(estimator.traits)]


register(AttGT)
register(MLDID)
register(CausalForests)
register(SunAbrahamEstimator)
register(ImputationEstimator)
register(SwitchingEstimator)
register(ExtendedTWFE)
register(SyntheticDiD)
register(TWFE)
register(DoseResponse)
register(DDD)
register(ThreeWayFE)
