"""Inference when strata have few comparison units.

The mean of n comparison units absorbs one nth of their noise, so their residuals understate it. That does not fade as
strata multiply. Clustering by stratum needs no such residuals (de Chaisemartin and Ramirez-Cuellar 2024), and with too
few strata for that, calibrated inference restores what was absorbed.
"""

from dataclasses import replace

import numpy as np

from didml._types import Floats, Ints
from didml.data.dataset import Dataset
from didml.data.prepare import Prepared
from didml.data.strata import cluster_of_units, effective_clusters, strata_leave_residuals
from didml.errors import Notes
from didml.inference.calibration.choice import FEW_CLUSTERS
from didml.inference.calibration.shocks import FEWEST_CLUSTERS, Shocks
from didml.linalg import codes_of
from didml.options import Spec

# The share of the variance that may go unmeasured. It is what one comparison group of `FEW_CLUSTERS` clusters hides.
_MOST_ABSORBED = 1 / FEW_CLUSTERS


def has_small_strata(data: Dataset, spec: Spec) -> bool:
    """Whether the strata's means absorb a noticeable share of the variance, if errors are independent and alike."""
    # The authors' standard errors for switching treatments have their own small-sample factors.
    if data.stratum is None or (spec.traits.doses and spec.inference == "asymptotic"):
        return False
    stratum = data.stratum if data.treatment is None else codes_of(data.stratum, data.treatment[0])
    size, cluster = int(stratum.max()) + 1, cluster_of_units(data)
    treated = _treated_weight(data, stratum)
    fewest = _fewest_clusters(data, stratum, treated, not spec.unit_effects)
    n_treated = effective_clusters(stratum, cluster, treated, size)
    # Within one cluster, what a mean absorbs is still in that cluster's sum.
    crosses = effective_clusters(stratum, cluster, data.unit_weight, size).round(9) > 1
    squares = np.bincount(stratum, treated, size) ** 2
    return bool((squares * crosses) @ fewest**-2.0 > _MOST_ABSORBED * (squares @ (1 / fewest + 1 / n_treated)))


def cluster_by_small_strata(prepared: Prepared, spec: Spec, notes: Notes) -> tuple[Prepared, Spec]:
    """Make small strata the clusters, if each holds whole clusters and there are enough of them."""
    data = prepared.data
    if data.stratum is None or not has_small_strata(data, spec):
        return prepared, spec
    cluster, masses = cluster_of_units(data), np.bincount(data.stratum, _treated_weight(data, data.stratum))
    many = masses.sum() ** 2 >= FEW_CLUSTERS * (masses @ masses)
    # Calibration by unit has more to go on than a few strata do, but only if the strata leave it residuals.
    enough = many or (np.count_nonzero(masses) >= FEWEST_CLUSTERS and not strata_leave_residuals(data))
    if not enough or codes_of(cluster, data.stratum).max() > cluster.max():
        return prepared, spec
    notes.add(
        f"Standard errors are clustered by {spec.strata!r}, as its strata have too few comparison "
        f"{'units' if data.cluster is None else 'clusters'} each to measure the noise within them."
    )
    data = replace(data, cluster=data.stratum, cluster_ids=data.stratum_ids)
    return replace(prepared, data=data), replace(spec, cluster=spec.strata)


def note_unsimulated(shocks: Shocks, spec: Spec, notes: Notes) -> None:
    """Warn if small strata's comparison clusters are too many to simulate one by one, so that they absorb nothing."""
    if (data := shocks.data).stratum is None:
        return
    last_cohort = shocks.parent_cluster[shocks.subcluster[data.cohort_ranges[data.cohort[-1]].start :]]
    if shocks.error_model.bundled[last_cohort].any() and has_small_strata(data, spec):
        notes.warn(
            f"Standard errors may be too small, as strata of {spec.strata!r} have few comparison clusters, and there "
            "are too many clusters to calibrate each one. Cluster at a level that holds whole strata, or use coarser "
            "strata."
        )


def _treated_weight(data: Dataset, stratum: Ints) -> Floats:
    """Each unit's weight if it is treated and its stratum has a later cohort, and otherwise zero."""
    last = np.full(int(stratum.max()) + 1, -np.inf)
    np.maximum.at(last, stratum, data.cohort)
    return data.unit_weight * (data.cohort < last[stratum]) * (True if data.eligible is None else data.eligible)


def _fewest_clusters(data: Dataset, stratum: Ints, treated: Floats, by_period: bool) -> Floats:
    """For each stratum, the effective clusters in the smallest group whose mean the treated are measured from.

    Those are its last cohort, the ineligible units and, in cross-sections, every group in each period.
    """
    units = data.unit if by_period else np.flatnonzero(treated == 0)
    eligible = np.zeros(len(units)) if data.eligible is None else data.eligible[units]
    group = codes_of(stratum[units], data.cohort[units], eligible, *[data.period] * by_period)
    weight = data.weights_of(slice(None)) if by_period else data.unit_weight[units]
    clusters = effective_clusters(group, cluster_of_units(data)[units], weight, int(group.max()) + 1)
    fewest = np.full(int(stratum.max()) + 1, np.inf)
    np.minimum.at(fewest, stratum[units], clusters[group])
    return fewest
