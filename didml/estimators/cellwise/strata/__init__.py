"""Cells that compare units only within strata, and average the strata by their treated units.

Each stratum has its own trend and its own odds of treatment, while the covariates' slopes are shared. Everything is
computed from sums by stratum, so the cost grows with the rows and not with the strata.
"""
