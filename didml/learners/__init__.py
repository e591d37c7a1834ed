"""Regressions, bases, balancing weights and forests. Nothing here knows of cohorts or periods."""
