"""Records of scores and of the built-in learners' models."""

from typing import Any

import numpy as np

from didml.results.storage.schema import Record, require


def _scores(scores: Any) -> None:
    edges = scores.edges
    require(len(edges) == len(scores.signs) + 1 > 2, "each group has a sign")
    require(edges[0] == 0 and edges[-1] == len(scores.rows), "the groups cover the rows")
    require((scores.signed_weight[scores.treated] >= 0).all() and scores.mass > 0, "the treated have weight")
    require(0 <= scores.noise_share <= 1, "the noise share is a share")


def _basis(basis: Any) -> None:
    columns = [curve.column for curve in basis.curves] + [column for column, _ in basis.steps]
    require(all(0 <= column < len(basis.mean) for column in columns), "the terms use the basis's covariates")


def _simple_terms(terms: Any) -> None:
    require(((terms.column >= 0) & (terms.column < len(terms.scaling.mean))).all(), "the terms use their covariates")


def _curve(curve: Any) -> None:
    require(curve.transform.shape[1] == len(curve.knots) + 3, "the curve has a term for each knot")


def _basis_model(model: Any) -> None:
    require(len(model.coefficients) == model.basis.size + 1, "each term has a coefficient")


def _average(average: Any) -> None:
    require(average.models, "there are models to average")
    # Raises unless each takes as many covariates as it is given.
    for model in average.models:
        model.predict(np.zeros((len(average.columns), 0)))


def _recoded(recoded: Any) -> None:
    require(recoded.matrix.shape[1] == len(recoded.matrix) + 1, "the recoding keeps the number of covariates")


def _sum(total: Any) -> None:
    require(len(total.models) == len(total.weights) > 0, "each model has a weight")


RECORDS = [
    Record(
        "scores",
        "estimators.cellwise.cell_result.Scores",
        {
            "rows": "n <Rows",
            "edges": "edges increasing",
            "signs": "groups",
            "signed_weight": "n",
            "residual": "n",
            "catt": "n",
            "ranking": "n",
            "catt_error": "n nan nonnegative",
            "contrast": "2 Periods",
        },
        _scores,
    ),
    Record("ratio_scores", "estimators.proportional.learned.RatioScores", {"expected": "n nonnegative"}),
    Record("constant_model", "learners.trainers.Constant", {"value": ""}),
    Record("basis_model", "learners.trainers.BasisModel", {"coefficients": "n"}, _basis_model),
    Record("average_model", "learners.trainers.Average", {"columns": "n <Covariates"}, _average),
    Record("sum_model", "learners.trainers.Sum", {"weights": "n"}, _sum),
    Record("recoded_model", "learners.coding.Recoded", {"matrix": "n columns"}, _recoded),
    Record("basis", "learners.basis.Basis", {"mean": "n", "scale": "n positive", "pairs": "pairs 2 <n"}, _basis),
    Record(
        "simple_terms",
        "learners.simple_terms.SimpleTerms",
        {"column": "n", "low": "n -inf", "high": "n inf", "indicates": "n", "pairs": "terms 2 <n"},
        _simple_terms,
    ),
    Record("curve", "learners.basis.Spline", {"knots": "knots", "transform": "terms raw"}, _curve),
]
