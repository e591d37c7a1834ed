"""A learner for weak signals: the sum of single effects of Wang, Sarkar, Carbonetto and Stephens (2020).

The function is a sum of a few effects. Each is one of the `SimpleTerms`, and is averaged over which one by its
posterior probability. Its prior variance maximises the marginal likelihood. So a faint pattern is shrunk rather than
selected or discarded, and a threshold is blurred over the places where it may lie. Real outcomes have long
tails, so the fit is repeated after one step of Huber's M-estimator.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from didml._types import Floats
from didml.learners.features import Features
from didml.learners.fold_regressions import FoldRegressions
from didml.learners.simple_terms import SimpleTerms
from didml.learners.trainers import BasisModel, Learner, Model, predict_each
from didml.linalg import row_blocks

# Signals that support more effects than this are strong enough for `BasisLearner`.
_MAX_EFFECTS = 4
# Rounds of backfitting, in which each effect is refitted to the others' residuals. Few effects need few rounds.
_SWEEPS = 3
# The prior variances that are tried, as multiples of a coefficient's sampling variance: t statistics from 1 to 80.
_PRIOR_VARIANCES = 3.0 ** np.arange(-1, 9)
# Terms whose coefficient is below this share of the largest are dropped, which speeds up prediction.
_NEGLIGIBLE = 1e-4
# A term whose variance is below this share of its mean square is constant.
_CONSTANT = 1e-9
# Residuals are clipped at this many standard deviations, which costs 1% of efficiency if they are normal. The CATTs
# are sensitive to it: see validation/constants.py.
_HUBER = 2.0


class SingleEffectsLearner(Learner):
    """The sum of single effects, for regressions with a numeric target."""

    def _fit_each(self, features: Features, regressions: FoldRegressions) -> Sequence[Model]:
        design = _Design(features.covariates[:, regressions.rows], regressions)
        return design.fit(
            _with_clipped_residuals(regressions, predict_each(features, design.fit(regressions), regressions.rows))
        )


def _with_clipped_residuals(regressions: FoldRegressions, fitted: Floats) -> FoldRegressions:
    """The regressions whose least squares are one Newton step for Huber's loss, from the `fitted` values."""
    residuals = regressions.weighted_target / regressions.weight - fitted
    limit = _HUBER * np.sqrt((regressions.weights * residuals**2).sum(axis=1) / regressions.masses)[:, None]
    inside = (regressions.weights * (np.abs(residuals) <= limit)).sum(axis=1) / regressions.masses
    return replace(
        regressions,
        weighted_target=regressions.weights * (fitted + np.clip(residuals, -limit, limit) / inside[:, None]),
    )


class _Design:
    """The terms at the training rows, with their means and correlations in each regression."""

    def __init__(self, covariates: Floats, regressions: FoldRegressions) -> None:
        self._covariates, (self._terms, self._prior) = covariates, SimpleTerms.of(covariates)
        size, masses = self._terms.size, regressions.masses[:, None]
        sums, products = np.zeros((len(regressions.folds), size)), np.zeros((len(regressions.folds), size, size))
        for fold, rows, design in self._blocks(regressions):
            root = np.sqrt(regressions.weight[rows])
            design *= root
            sums[fold] += design @ root
            products[fold] += design @ design.T
        self._means = means = regressions.uses @ sums / masses
        covariance = np.tensordot(regressions.uses / masses, products, 1) - means[:, :, None] * means[:, None, :]
        variance = np.einsum("ijj->ij", covariance)
        varies = variance > _CONSTANT * (variance + means**2)
        self._inverse_scale = varies / np.sqrt(np.where(varies, variance, 1))
        self._correlation = covariance * self._inverse_scale[:, :, None] * self._inverse_scale[:, None, :]

    def _blocks(self, regressions: FoldRegressions) -> Iterator[tuple[int, slice, Floats]]:
        for fold, whole in enumerate(regressions.folds):
            for block in row_blocks(whole.stop - whole.start):
                rows = slice(whole.start + block.start, min(whole.start + block.stop, whole.stop))
                yield fold, rows, self._terms.expand(self._covariates[:, rows])

    def fit(self, regressions: FoldRegressions) -> list[BasisModel]:
        """A model for each of the `regressions`, which must have the design's rows and weights."""
        signals, means, inverse_scale = (
            regressions.centred_weighted_target / regressions.masses[:, None],
            self._means,
            self._inverse_scale,
        )
        moments, noise_times_term, noise_times_square = np.zeros((3, *means.shape))
        for _, rows, design in self._blocks(regressions):
            moments += signals[:, rows] @ design.T
            noise_times_term += signals[:, rows] ** 2 @ design.T
            noise_times_square += signals[:, rows] ** 2 @ (design * design).T
        noise = np.maximum((signals**2).sum(axis=1, keepdims=True), np.finfo(float).tiny)
        robust = np.maximum(noise_times_square - 2 * means * noise_times_term + means**2 * noise, 0) * inverse_scale**2
        # The robust variance of a rare term's slope is erratic, so it is averaged with the homoskedastic one.
        standardised = _posterior_means(
            moments * inverse_scale, self._correlation, (robust + noise) / 2, noise * _PRIOR_VARIANCES, self._prior
        )
        standardised *= np.abs(standardised) > _NEGLIGIBLE * np.abs(standardised).max(axis=1, keepdims=True)
        slopes = standardised * inverse_scale
        kept = slopes.any(axis=0) | (np.arange(self._terms.size) == 0)
        intercepts, terms = regressions.means - (slopes * means).sum(axis=1), self._terms.only(kept)
        return [BasisModel(terms, each) for each in np.column_stack([intercepts, slopes[:, kept]])]


def _posterior_means(
    slopes: Floats, correlation: Floats, variances: Floats, prior_variances: Floats, prior: Floats
) -> Floats:
    """By regression, the posterior mean coefficients of standardised terms, from their univariate slopes.

    Let b be a term's slope on the other effects' residuals, v its sampling variance, and ``k = p / (p + v)`` for the
    prior variance p. The term's Bayes factor is ``sqrt(1 - k) * exp(k * b**2 / (2 * v))``. An effect gives each term
    the coefficient ``k * b`` times its posterior probability, which is proportional to `prior` times Bayes factor.
    """
    effects, regressions = np.zeros((_MAX_EFFECTS, *slopes.shape)), np.arange(len(slopes))
    # By regression, prior variance and term.
    shrinkage = prior_variances[:, :, None] / (prior_variances[:, :, None] + variances[:, None])
    log_odds_at_zero, precision = np.log1p(-shrinkage) / 2 + np.log(prior), shrinkage / (2 * variances[:, None])
    for _ in range(_SWEEPS):
        for number, effect in enumerate(effects):
            effect[:] = 0
            remaining = slopes - (correlation @ effects.sum(axis=0)[:, :, None])[:, :, 0]
            log_odds = log_odds_at_zero + precision * remaining[:, None] ** 2
            largest = log_odds.max(axis=2)
            odds = np.exp(log_odds - largest[:, :, None])
            log_bayes_factors = largest + np.log(odds.sum(axis=2))
            best = regressions, log_bayes_factors.argmax(axis=1)
            effect[:] = odds[best] / odds[best].sum(axis=1, keepdims=True) * shrinkage[best] * remaining
            # The first effect stays even where none is likelier, however small, so that there is a ranking to test.
            effect *= ((log_bayes_factors[best] > 0) | (number == 0))[:, None]
    return effects.sum(axis=0)
