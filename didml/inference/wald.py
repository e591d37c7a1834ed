"""Joint tests."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from didml.inference.estimates import Estimates

_OVER_REJECTS = "this test rejects too often when so few units or clusters stand behind its estimates"


@dataclass(frozen=True, repr=False)
class WaldTest:
    """A chi-squared test that several estimates are all zero. If it cannot be computed, `reason` says why.

    `caution` is set when too few clusters stand behind the estimates for the p-value to hold.
    """

    name: str
    statistic: float
    df: int
    p_value: float
    reason: str = ""
    caution: str = ""

    def summary(self) -> str:
        if self.reason:
            return f"{self.name}: not available, as {self.reason}."
        p_value = "p < 0.0001" if self.p_value < 1e-4 else f"p = {self.p_value:.4f}"
        caution = f" ({self.caution})" if self.caution else ""
        return f"{self.name}: chi2({self.df}) = {self.statistic:,.2f}, {p_value}{caution}"

    def __repr__(self) -> str:
        return self.summary()


def wald_test(estimates: Estimates, name: str) -> WaldTest:
    """Test the estimates that have a standard error, with their analytic covariance."""
    sums = estimates.cluster_sums
    errors = np.sqrt(np.einsum("ij,ij->i", sums, sums))
    tested = (errors > 0) & ~np.isnan(estimates.values)
    size, clusters = int(tested.sum()), estimates.sampling.n_clusters
    if not size:
        return WaldTest(name, np.nan, 0, np.nan, "there are no estimates to test")
    if size >= clusters:
        return WaldTest(name, np.nan, size, np.nan, f"{size} estimates cannot be tested with {clusters} clusters")
    scaled = sums[tested] / errors[tested, None]
    values, vectors = np.linalg.eigh(scaled @ scaled.T)
    rotated = (estimates.values[tested] / errors[tested]) @ vectors
    varies = values > 1e-11 * values[-1]
    # Estimates that merely repeat each other lose degrees of freedom. Any other singularity hides real variance.
    if np.abs(rotated[~varies]).max(initial=0) > 1e-5 * max(1, np.abs(rotated).max()):
        return WaldTest(name, np.nan, size, np.nan, "the covariance matrix is singular (cohorts with very few units)")
    statistic, df = float(rotated[varies] ** 2 @ (1 / values[varies])), int(varies.sum())
    leverage = np.square((vectors[:, varies] / np.sqrt(values[varies])).T @ scaled).sum(axis=0)
    # The statistic's mean exceeds df by about the sum of squared leverages, against a spread of sqrt(2 df).
    caution = _OVER_REJECTS if leverage @ leverage > 0.3 * np.sqrt(2 * df) else ""
    return WaldTest(name, statistic, df, float(special.chdtrc(df, statistic)), caution=caution)
