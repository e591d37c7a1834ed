"""Estimates from several fits as one set, with their covariances. docs/joint.md has the method.

matching
    Which clusters the fits share, and their influence functions side by side.
shocks, dependence
    Under calibrated inference, one error model for all the fits, and the correlation between their errors in it.
stepdown
    P-values that are adjusted for the number of rows.
"""
