"""The public estimators: each documents its arguments, and hands its estimator to the driver in `fit.py`."""
