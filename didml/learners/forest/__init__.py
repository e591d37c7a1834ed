"""Honest generalised random forests (Athey, Tibshirani and Wager 2019). Importing this package loads numba."""

from didml.learners.forest.equations import Equations, causal_equations, panel_equations
from didml.learners.forest.models import (
    CausalForest,
    causal_forest,
    centred_equations,
    effects_without,
    regression_forest,
)
from didml.learners.forest.trees import ForestSettings

__all__ = [
    "CausalForest",
    "Equations",
    "ForestSettings",
    "causal_equations",
    "causal_forest",
    "centred_equations",
    "effects_without",
    "panel_equations",
    "regression_forest",
]
