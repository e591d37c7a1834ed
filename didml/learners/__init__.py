"""Regressions, bases, balancing weights and forests. Nothing here knows of cohorts or periods.

Covariates have one row for each covariate, and one column for each *point*: an observation at which a model is trained
or evaluated. Design matrices are the transpose. Tuning constants that cite no source are judgements, and the comment
says what each trades off. ``validation/constants.py`` measures what halving and doubling them does to the errors.
"""
