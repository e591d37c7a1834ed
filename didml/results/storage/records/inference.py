"""Records of the call, its cells, and the estimates."""

from typing import Any

from didml.cells import MAX_CELLS
from didml.data.limits import check_memory
from didml.estimators.cellwise.overlap import BINS
from didml.results.storage.schema import Record, require

# Draws are made when they are first needed, so their number is the one size that a file's own does not limit.
_MAX_DRAWS = 1_000_000


def _sampling(sampling: Any) -> None:
    require(0 < sampling.level < 1, "the level lies between 0 and 1")
    require(0 <= sampling.bootstrap <= _MAX_DRAWS, f"the bootstrap has at most {_MAX_DRAWS:,} draws")
    require(sampling.seed >= 0 and sampling.multiplier in ("rademacher", "mammen"), "the draws can be made")
    require(sampling.inference in ("auto", "calibrated", "asymptotic"), "the kind of inference is known")


def _estimates(estimates: Any) -> None:
    size = len(estimates.values) * estimates.sampling.bootstrap
    check_memory(3 * size, "its bootstrap", "Use a larger machine")
    sampling, response, deferred, rows = (
        estimates.sampling,
        estimates.response,
        estimates.deferred,
        len(estimates.values),
    )
    width = len(sampling.unit_ids) if deferred is None else sampling.n_clusters
    require(estimates.influence.shape[1] == width, "influence has a column for each unit or cluster")
    if deferred is not None:
        require(all(weights.shape[0] == rows for weights in deferred.weights), "each estimate has its influence")
    if response is not None:
        require(response.error_map.shape[0] == rows, "each estimate has its response")
        require(len(response.error_model.cluster) == sampling.n_clusters, "each cluster has its stand-in")


def _deferred(deferred: Any) -> None:
    require(deferred.sources, "the influence has a source")
    for weights, source in zip(deferred.weights, deferred.sources, strict=True):
        require(weights.shape[1] == len(source), "each row of a source has its weight")


def _parametric(estimator: Any) -> None:
    require(estimator.method in ("dr", "dr_imp", "ipw", "reg", "abadie"), "the method is known")
    require(0 < estimator.trim <= 1, "the trimming level is a probability")


def _error_model(error_model: Any) -> None:
    require(error_model.seed >= 0 and 0 < error_model.n_periods <= MAX_CELLS, "the draws can be made")
    for component in error_model.components:
        require(len(component.covariance) == error_model.n_periods, "the paths cover the periods")
        require((component.cluster < error_model.n_clusters).all(), "each source has a cluster")


def _response(response: Any) -> None:
    error_model = response.error_model
    require(
        response.error_map.shape[1] == len(error_model.source_cluster) * error_model.n_periods,
        "each shock has its response",
    )
    require(
        response.loadings.shape[1] == response.moments.shape[0] * error_model.n_clusters, "each moment has loadings"
    )
    require((response.slopes is None) == (response.score_loadings is None), "the slopes have their scores")
    if response.slopes is not None:
        require(0 < response.n_scores <= response.moments.shape[0], "each score is a moment")
        require(response.score_loadings.shape[2] == error_model.n_clusters, "each cluster has its scores")
    check_memory(
        2000 * (sum(response.error_map.shape) + response.moments.shape[0]), "its draws", "Use a larger machine"
    )


def _cell_effects(effects: Any) -> None:
    require((effects.mass[effects.known & ~effects.reference] > 0).all(), "each estimated cell has treated units")


RECORDS = [
    # Format 1 is older than calibrated inference.
    Record(
        "spec",
        "options.Spec",
        renamed={"settings": "own"},
        from_format_1=lambda fields: fields | {"inference": "asymptotic"},
    ),
    Record("cell", "cells.Cell", {"cohort": "", "time": "<Periods", "base": "<Periods"}),
    Record("sampling", "inference.estimates.Sampling", {"unit_ids": "Units", "cluster": "Units <Units"}, _sampling),
    Record("estimates", "inference.estimates.Estimates", {"values": "n nan", "influence": "n m"}, _estimates),
    Record("deferred", "inference.deferred.DeferredInfluence", {"weights": "n", "sources": "n"}, _deferred),
    Record("held", "inference.deferred.StoredInfluence", {"matrix": "n Units"}),
    Record("rescoring", "estimators.cellwise.rescoring.Rescoring"),
    Record("unheld", "estimators.cellwise.rescoring.UnheldInfluence"),
    Record("parametric", "estimators.cellwise.parametric.Parametric", rule=_parametric),
    Record("triple_difference", "estimators.cellwise.triple.TripleDifference"),
    Record(
        "response",
        "inference.calibration.response.ShockResponse",
        {
            "error_map": "n shocks",
            "loadings": "n m",
            "moments": "j shocks",
            "slopes": "n s",
            "score_loadings": "s s c",
            "fixed_loadings": "n m",
        },
        _response,
        renamed={"error_map": "own", "error_model": "noise"},
    ),
    Record(
        "noise",
        "inference.calibration.error_model.ErrorModel",
        {"cluster": "n <m", "bundled": "m", "adoption": "m nonnegative"},
        _error_model,
        renamed={"components": "families"},
    ),
    Record(
        "family",
        "inference.calibration.error_model.ErrorComponent",
        {
            "cluster": "n nonnegative",
            "observed": "n t",
            "residual_paths": "d t",
            "covariance": "t t",
            "variance_ratio": "n nonnegative",
            "reliability": "n nonnegative",
            "pooling_weight": "n nonnegative",
            "size_coordinates": "n k",
        },
        renamed={
            "observed": "seen",
            "residual_paths": "donors",
            "variance_ratio": "volatility",
            "reliability": "trust",
            "pooling_weight": "shared",
            "size_coordinates": "position",
        },
    ),
    Record(
        "cell_effects",
        "inference.aggregate.CellEffects",
        {
            "estimates.values": "Terms",
            "cohort": "Terms",
            "time": "Terms",
            "reference": "Terms",
            "members": "sets Units nonnegative",
            "member_row": "Terms <sets",
        },
        _cell_effects,
    ),
    Record("wald_test", "inference.wald.WaldTest"),
    Record(
        "overlap",
        "estimators.cellwise.overlap.Overlap",
        {"histogram": f"2 {BINS} nan nonnegative", "imbalance": "2 Covariates nan", "means": "3 Covariates nan"},
    ),
]
