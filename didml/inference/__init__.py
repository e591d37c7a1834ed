"""Estimates with influence functions: standard errors, bands, tests and aggregation."""
