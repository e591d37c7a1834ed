"""Records of forests.

A file holds no trees, only the rows and seeds that they grow from. The compiled kernels check no index, so they rely
on these sizes: at least one row, one covariate and one unit in a leaf, and as many moments as the regressors imply.
"""

from typing import Any

import numpy as np

from didml.results.storage.schema import Record, require


def _equations(equations: Any) -> None:
    size = int(equations.size)
    require(equations.moments.shape[1] == size * (size + 3) // 2, "each regressor has its moments")


def _terms(terms: Any) -> None:
    require(((terms.pairs >= 0) & (terms.pairs <= len(terms.centre))).all(), "the terms use the covariates")


def _forest(forest: Any) -> None:
    # Imported here because it loads numba.
    from didml.learners.forest.models import MOST_TERMS

    require(len(forest.x) and len(forest.seeds), "there are rows and trees")
    # Equal seeds would take no room in the file, and hours to grow.
    require(len(np.unique(forest.seeds)) == len(forest.seeds), "each pair of trees has its own seed")
    require(len(np.unique(forest.columns)) == len(forest.columns) > 0, "the trees have distinct covariates")
    require(len(forest.terms.pairs) <= MOST_TERMS, f"the local regression has at most {MOST_TERMS} terms")


RECORDS = [
    Record("forest_fit", "results.forest.ForestFit", {"_importance": "Covariates nonnegative"}),
    Record(
        "forest_model",
        "learners.forest.models.ForestModel",
        {
            "x": "n p float64",
            "equations.weights": "n",
            "treated": "n",
            "clusters": "n nonnegative",
            "seeds": "bags int64",
            "min_leaf": "positive",
            "threads": "positive",
            "columns": "used <p",
            "terms.centre": "p",
            "penalty": "nonnegative",
            "average": "",
        },
        _forest,
    ),
    Record(
        "forest_equations",
        "learners.forest.equations.Equations",
        {"moments": "n moments float64", "weights": "n nonnegative float64", "size": "positive", "scale": "positive"},
        _equations,
    ),
    Record(
        "forest_terms",
        "learners.forest.terms.LocalTerms",
        {"centre": "p float64", "spread": "p positive float64", "pairs": "terms 2"},
        _terms,
    ),
]
