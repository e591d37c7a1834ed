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
        require(response.own.shape[0] == rows, "each estimate has its response")
        require(len(response.noise.cluster) == sampling.n_clusters, "each cluster has its stand-in")


def _deferred(deferred: Any) -> None:
    require(deferred.sources, "the influence has a source")
    for weights, source in zip(deferred.weights, deferred.sources, strict=True):
        require(weights.shape[1] == len(source), "each row of a source has its weight")


def _parametric(estimator: Any) -> None:
    require(estimator.method in ("dr", "dr_imp", "ipw", "reg", "abadie"), "the method is known")
    require(0 < estimator.trim <= 1, "the trimming level is a probability")


def _noise(noise: Any) -> None:
    require(noise.seed >= 0 and 0 < noise.n_periods <= MAX_CELLS, "the draws can be made")
    for family in noise.families:
        require(len(family.covariance) == noise.n_periods, "the paths cover the periods")
        require((family.cluster < noise.n_clusters).all(), "each source has a cluster")


def _response(response: Any) -> None:
    noise = response.noise
    require(response.own.shape[1] == len(noise.source_cluster) * noise.n_periods, "each shock has its response")
    require(response.loadings.shape[1] == response.moments.shape[0] * noise.n_clusters, "each moment has loadings")
    check_memory(2000 * (sum(response.own.shape) + response.moments.shape[0]), "its draws", "Use a larger machine")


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
    Record("parametric", "estimators.cellwise.parametric.Parametric", rule=_parametric),
    Record("triple_difference", "estimators.cellwise.triple.TripleDifference"),
    Record(
        "response",
        "inference.calibration.response.ShockResponse",
        {"own": "n shocks", "loadings": "n m", "moments": "j shocks"},
        _response,
    ),
    Record(
        "noise",
        "inference.calibration.error_model.ErrorModel",
        {"cluster": "n <m", "bundled": "m", "adoption": "m nonnegative"},
        _noise,
    ),
    Record(
        "family",
        "inference.calibration.error_model.ErrorComponent",
        {
            "cluster": "n nonnegative",
            "seen": "n t",
            "donors": "d t",
            "covariance": "t t",
            "volatility": "n nonnegative",
            "trust": "n nonnegative",
            "shared": "n nonnegative",
            "position": "n k",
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
        {"histogram": f"2 {BINS} nan nonnegative", "imbalance": "2 Covariates nan"},
    ),
]
