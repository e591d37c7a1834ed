"""Least squares with fixed effects, and the estimators that use it."""
