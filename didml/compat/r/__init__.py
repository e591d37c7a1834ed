"""R's argument names and defaults over the native estimators: one module for each R package."""
