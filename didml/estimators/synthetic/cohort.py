"""One cohort's synthetic control (Arkhangelsky, Athey, Hirshberg, Imbens and Wager 2021, equations 4 to 6)."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from didml._types import Floats, Ints, Mask
from didml.estimators.synthetic.simplex import primal_weights, simplex_ridge
from didml.linalg import group_sums

# The authors' regularisation of the time weights, in noise levels. It only makes the solution unique.
_TIME_RIDGE = 1e-6
# Time weights are fitted to the controls, which shrinks their residuals. So each control's come from weights fitted
# without its fold. With ten folds, those rest on nearly all the controls.
_FOLDS = 10


@dataclass(frozen=True, eq=False)
class SyntheticCohort:
    """The weights that compare one cohort with the never treated.

    Attributes
    ----------
    controls, control_weight, control_cluster
        For each never-treated unit: its outcomes by period, its sampling weight (these average one), and its cluster
        as a number from zero.
    treated, treated_share
        For each of the cohort's units: its outcomes by period, and its share of the cohort's weight.
    n_before
        The number of periods before adoption and anticipation.
    """

    controls: Floats
    control_weight: Floats
    control_cluster: Ints
    treated: Floats
    treated_share: Floats
    n_before: int

    @cached_property
    def noise_level(self) -> float:
        """The standard deviation of the controls' first differences before adoption."""
        steps = np.diff(self.controls[:, : self.n_before], axis=1)
        if steps.size < 2:
            return 0.0
        mean = self.control_weight @ steps.sum(axis=1) / steps.size
        return float(np.sqrt(self.control_weight @ np.square(steps - mean).sum(axis=1) / (steps.size - 1)))

    @cached_property
    def unit_weights(self) -> Floats:
        """Omega: the controls' mix that runs parallel to the cohort's mean before adoption."""
        return self._match(self.treated_share @ self.treated, slice(None))

    @cached_property
    def time_weights(self) -> Floats:
        """Lambda: the earlier periods' mix that best predicts each control's mean after adoption."""
        return self._fit_time_weights(slice(None))

    @cached_property
    def paths(self) -> Floats:
        """The cohort's mean in each period, and its synthetic control's, shifted to meet it under the time weights."""
        treated, synthetic = self.treated_share @ self.treated, self.unit_weights @ self.controls
        return np.array([treated, synthetic + (treated - synthetic)[: self.n_before] @ self.time_weights])

    @property
    def effects(self) -> Floats:
        """For each period from adoption on."""
        return (self.paths[0] - self.paths[1])[self.n_before :]

    def treated_residuals(self) -> Floats:
        """By unit and later period: its change from the time-weighted base, less the cohort's."""
        changes = self._changes(self.treated, self.time_weights)
        return changes - self.treated_share @ changes

    def control_residuals(self) -> Floats:
        """The same for the controls, less the synthetic control's, and out of sample for the time weights."""
        deviations = self.controls - self.unit_weights @ self.controls
        return self._changes(deviations, self._held_out_time_weights[self.control_cluster])

    def placebo_effects(self, placebo: Mask) -> Floats:
        """The estimates if these controls, of one cluster, had adopted with the cohort; both weights are fitted anew.

        They are scaled to the placebo's own error, without the part that is due to its synthetic control's.
        """
        path = np.average(self.controls[placebo], axis=0, weights=self.control_weight[placebo])
        weights = self._match(path, ~placebo)
        concentration = np.square(np.bincount(self.control_cluster[~placebo], weights)).sum()
        time_weights = self._held_out_time_weights[self.control_cluster[placebo.argmax()]]
        return self._changes(path - weights @ self.controls[~placebo], time_weights) / np.sqrt(1 + concentration)

    def _changes(self, outcomes: Floats, time_weights: Floats) -> Floats:
        base = (outcomes[..., : self.n_before] * time_weights).sum(axis=-1, keepdims=True)
        return outcomes[..., self.n_before :] - base

    def _match(self, path: Floats, donors: Mask | slice) -> Floats:
        gaps = (self.controls[donors, : self.n_before] - path[: self.n_before]).T
        treated_rows = len(self.treated) * (len(path) - self.n_before)
        penalty = self.n_before * np.sqrt(treated_rows) * self.noise_level**2
        prior = self.control_weight[donors]
        # Without noise the controls all run parallel, and any weights fit alike.
        return simplex_ridge(gaps - gaps.mean(axis=0), penalty, prior) if penalty else prior / prior.sum()

    def _fit_time_weights(self, fitted: Mask | slice) -> Floats:
        controls, weight = self.controls[fitted], self.control_weight[fitted]
        gaps = controls[:, : self.n_before] - controls[:, self.n_before :].mean(axis=1, keepdims=True)
        gaps = (gaps - weight @ gaps / weight.sum()) * np.sqrt(weight)[:, None]
        penalty = weight.sum() * (_TIME_RIDGE * self.noise_level) ** 2
        if not penalty:
            return np.full(self.n_before, 1 / self.n_before)
        return primal_weights(gaps, penalty, np.ones(self.n_before))

    @cached_property
    def _held_out_time_weights(self) -> Floats:
        """For each cluster of controls, the time weights fitted without its fold."""
        n_clusters = int(self.control_cluster.max()) + 1
        if n_clusters == 1 or self.n_before == 1:
            return np.tile(self.time_weights, (n_clusters, 1))
        # Clusters are dealt to the folds by an arbitrary contrast of their outcomes, so that names and order are moot.
        contrast = np.sin(np.arange(self.n_before) ** 2.0)
        key = self.controls[:, : self.n_before] @ (contrast - contrast.mean())
        sums = group_sums(self.control_cluster, n_clusters, np.array([key, np.ones(len(key))]), self.control_weight)
        fold = np.argsort(np.argsort(sums[0] / sums[1], kind="stable")) % _FOLDS
        held_out = [self._fit_time_weights(fold[self.control_cluster] != each) for each in range(fold.max() + 1)]
        return np.array(held_out)[fold]
