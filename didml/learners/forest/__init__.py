"""Honest generalised random forests (Athey, Tibshirani and Wager 2019). Importing this package loads numba."""

from .equations import Equations, causal_equations, panel_equations
from .models import CausalForest, causal_forest, centred_equations, regression_forest
from .trees import Settings

__all__ = [
    "CausalForest",
    "Equations",
    "Settings",
    "causal_equations",
    "causal_forest",
    "centred_equations",
    "panel_equations",
    "regression_forest",
]
