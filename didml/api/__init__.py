"""The public estimators: each checks its own arguments and hands a cell estimator to the pipeline."""
