"""The fixed-effects solver against the regression on explicit dummies, with rows in no order."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from didml.estimators.regression import segments
from didml.estimators.regression.solver import FixedEffectsRegression, RegressionProblem
from didml.linalg import indicators


@pytest.mark.parametrize("absorbed", [True, False])
def test_equals_the_regression_on_dummies(absorbed, monkeypatch):
    monkeypatch.setattr(segments, "_BLOCK", 37)
    generator, size = np.random.default_rng(0), 300
    unit, region = generator.integers(20, size=size), generator.integers(5, size=size)
    outcome, x, z = generator.normal(size=(3, size))
    narrow = np.array([x, z, 2 * z, np.sqrt(unit)])
    # Unit 3 and region 4 are never fitted.
    weight = generator.uniform(1, 3, size) * (generator.random(size) < 0.8) * (unit != 3) * (region != 4)
    periods = segments.Segments(np.array([0, 90, 90, 200, size]))
    terms, wide = sparse.eye_array(4, format="csr")[:, 1:], indicators(region, 5)
    fit = FixedEffectsRegression(
        RegressionProblem(
            outcome,
            weight,
            periods,
            terms,
            wide,
            lambda rows: narrow[:, rows],
            4,
            unit if absorbed else None,
            20,
            absorbed,
        )
    )

    dummies = [np.eye(20)[unit]] if absorbed else []
    design = np.hstack([*dummies, terms.toarray()[periods.spread(np.arange(4))], wide.toarray(), narrow.T])
    gram = design.T * weight @ design
    inverse = np.linalg.pinv(gram, 1e-10)
    coefficients = inverse @ design.T @ (weight * outcome)
    predicted = np.abs(design @ inverse @ gram - design).max(axis=1) < 1e-6
    assert fit.rank == np.linalg.matrix_rank(gram, 1e-6)
    assert fit.identified[-4:].tolist() == [True, False, False, not absorbed]
    assert fit.coefficients[-4] == pytest.approx(coefficients[-4])
    assert np.array_equal(fit.predicted, predicted)
    assert_allclose(fit.residual[predicted], (outcome - design @ coefficients)[predicted], atol=1e-10)
    values = generator.normal(size=size) * predicted
    assert_allclose(fit.project(values)[predicted], (design @ inverse @ design.T @ values)[predicted], atol=1e-10)
    assert_allclose(fit.totals(values, region, 5).sum(axis=1), fit.transposed_times(values), atol=1e-10)
