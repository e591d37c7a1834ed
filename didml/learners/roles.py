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
    outcome: Learner
    propensity: Learner
    catt: Learner

    @property
    def slow(self) -> bool:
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
    if isinstance(learner, type) or not hasattr(learner, "get_params"):
        return False
    from sklearn.base import is_classifier

    return is_classifier(learner)


def _learner(choice: Any, role: str, seed: int) -> Learner:
    if isinstance(choice, str):
        check_choice("learner", choice, _NAMES)
        if choice == "auto":
            return BasisLearner()
    from didml.learners import scikit

    if isinstance(choice, str):
        return scikit.LassoLearner(seed) if choice == "lasso" else scikit.TreeLearner(choice, seed)
    if isinstance(choice, type) or not all(hasattr(choice, name) for name in ("fit", "predict", "get_params")):
        raise DataError(
            f"learner={choice!r} must be one of {_NAMES}, a scikit-learn estimator instance, or a dict by role."
        )
    if _is_classifier(choice) and (role != "propensity" or not hasattr(choice, "predict_proba")):
        raise DataError(
            f"The {role} learner {choice!r} must be a regressor, or for the propensity, have predict_proba."
        )
    return scikit.UserLearner(choice, seed)
