"""What every estimator must do. `estimators.py` lists them."""
