"""``link="log"`` in `att_gt` and `mldid`: trends are parallel in the log of the mean, and effects are log ratios.

Among comparison units, rho(X) is the ratio of the later mean to the base mean. The residual
``r = Y_later - rho(X) Y_base`` takes no logarithm of an outcome, so zeros do no harm. The treated units' total without
treatment is their sum of ``rho(X) Y_base`` plus a weighted sum of the comparison units' r, and the effect is the log of
their observed total over that. It is consistent if either rho or the weights are right.

`outcomes` reads a cell and has what both estimators share, `parametric` and `learned` score it, and `estimators` joins
them to the driver.
"""
