"""From the `learner` argument to a learner for each role."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from didml.errors import DataError, Notes, check_choice
from didml.learners.trainers import BasisLearner, Learner

_NAMES = ("auto", "lasso", "forest", "boosting")
_ROLES = ("outcome", "propensity", "catt")


@dataclass(frozen=True)
class Learners:
    """The learners of the outcome regression, the propensity score and the CATT."""

    outcome: Learner
    propensity: Learner
    catt: Learner

    @property
    def slow(self) -> bool:
        """Whether fits take long enough to gain from threads in small samples."""
        return self.outcome.slow or self.propensity.slow or self.catt.slow


def choose_learners(learner: Any, seed: int, notes: Notes) -> Learners:
    """A name or an estimator serves every role. A dict gives some roles their own, and the others use "auto"."""
    if _is_classifier(learner):
        notes.add('The learner is a classifier, so it fits the propensity score; the other roles use "auto".')
        learner = {"propensity": learner}
    chosen = learner if isinstance(learner, Mapping) else dict.fromkeys(_ROLES, learner)
    for role in chosen:
        check_choice("learner's role", role, _ROLES)
    return Learners(*(_learner(chosen.get(role, "auto"), role, seed) for role in _ROLES))


def _is_classifier(learner: Any) -> bool:
    if isinstance(learner, str | Mapping):
        return False
    from didml.learners.supplied import classifies

    return classifies(learner)


def _learner(choice: Any, role: str, seed: int) -> Learner:
    if not isinstance(choice, str):
        return _supplied(choice, role, seed)
    check_choice("learner", choice, _NAMES)
    if choice == "auto":
        return BasisLearner()
    from didml.learners import scikit

    return scikit.LassoLearner(seed) if choice == "lasso" else scikit.TreeLearner(choice, seed)


def _supplied(choice: Any, role: str, seed: int) -> Learner:
    from didml.learners.supplied import SuppliedLearner, classifies, offers

    if not (offers(choice, "fit") and (offers(choice, "predict") or offers(choice, "predict_proba"))):
        raise DataError(
            f"learner={choice!r} must be one of {_NAMES}, an estimator instance with fit and predict as in "
            "scikit-learn, or a dict by role."
        )
    if classifies(choice) and (role != "propensity" or not offers(choice, "predict_proba")):
        raise DataError(
            f"The {role} learner {choice!r} must be a regressor, or for the propensity, have predict_proba."
        )
    return SuppliedLearner(choice, seed)
