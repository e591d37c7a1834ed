"""Linear algebra that tolerates collinear regressors and wild scales, and knows nothing of DiD.

A dense matrix called `columns` is the transpose of the textbook's X: it has a row for each variable.
"""

from didml.linalg.blocks import passes, row_blocks
from didml.linalg.groups import Grouping, averaging_matrix, codes_of, group_sums, indicators, level_codes
from didml.linalg.products import ROUNDING, Moments, centre, centred_gram, cross_products, weighted_sums
from didml.linalg.solves import (
    COLLINEAR,
    OUTSIDE_SPAN,
    Gram,
    Symmetric,
    independent_columns,
    ordered_inverse,
    partitioned_inverse,
    pivoted_cholesky,
)
from didml.linalg.whitening import orthonormal_design, whiten

__all__ = [
    "COLLINEAR",
    "OUTSIDE_SPAN",
    "ROUNDING",
    "Gram",
    "Grouping",
    "Moments",
    "Symmetric",
    "averaging_matrix",
    "centre",
    "centred_gram",
    "codes_of",
    "cross_products",
    "group_sums",
    "independent_columns",
    "indicators",
    "level_codes",
    "ordered_inverse",
    "orthonormal_design",
    "partitioned_inverse",
    "passes",
    "pivoted_cholesky",
    "row_blocks",
    "weighted_sums",
    "whiten",
]
