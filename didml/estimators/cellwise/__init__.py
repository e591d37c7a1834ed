"""Estimators that work one cohort-by-period cell at a time, and the loop that runs them."""
