"""The regression of log ratios on regressors b, for a fit with ``link="log"``.

It solves the equations of `projection` with each treated row's outcome Y replaced by ``Y exp(-b'beta)``. So a group's
coefficient is the log of its observed total over its total without treatment, and units count by their outcomes.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from didml._types import Floats, Mask
from didml.data.relative import relative_outcomes
from didml.errors import Notes
from didml.estimators.proportional.learned import RatioScores
from didml.heterogeneity.cell_scores import CellScores
from didml.heterogeneity.equations import NO_COMPARISON, MomentEquations, pooled_leverage
from didml.learners.exponential import exponential, solve_exponential
from didml.linalg import Gram

# An expected outcome below this share of the mean is one whose fitted ratio was on its way to zero.
_VANISHING = 1e-8
_ZEROS = (
    "Some effects have no estimate: for some values of these regressors, the treated units' outcomes are all zero, or "
    "are predicted to be so without treatment. A log ratio needs both to be positive. Use fewer or larger groups."
)
_NO_SOLUTION = (
    "Some effects have no estimate: the outcomes are too sparse for a log ratio to exist at every value of these "
    "regressors. Use fewer columns or larger groups, or pool the event times."
)


@dataclass(frozen=True, eq=False)
class RatioSolution:
    """The coefficients, with the equations linearised at them.

    Attributes
    ----------
    inverse
        That of the equations' Jacobian.
    identified
        For each of the original regressors, whether it has an estimate.
    spread
        For each row of `equations`, the standard deviation that its residual would have as a count.
    """

    equations: MomentEquations
    coefficients: Floats
    inverse: Floats
    identified: Mask
    spread: Floats


def solve_ratios(scores: CellScores, designs: Sequence[Floats], unwhiten: Floats, notes: Notes) -> RatioSolution:
    """Solve for the standardised `designs`, whose coefficients `unwhiten` turns into the original ones."""
    pairs = list(zip(cast(Sequence[RatioScores], scores.cells), designs, strict=True))
    each = [_cell_equations(scores, *pair, notes) for pair in scores.showing_progress(pairs, "cell")]
    stacked, expected = MomentEquations.stack([part for part, _ in each]), np.concatenate([part for _, part in each])
    treated, observed = stacked.regressors.any(axis=0), stacked.response
    design, weight = stacked.regressors[:, treated], scores.data.weights_of(stacked.rows[treated])

    # Rows that only zeros inform would send a coefficient to infinity. Without them, the others keep their estimates.
    # So would those whose total without treatment is negative once the comparison rows have corrected it.
    usable, untreated = np.ones(len(weight), dtype=bool), np.where(treated, expected, expected - observed)
    corrected = expected[treated] * (
        Gram(design, weight * expected[treated]).solve(stacked.instruments @ untreated) @ design
    )
    for positive in (observed[treated] > 0, corrected > _VANISHING * expected[treated].mean()):
        usable &= ~Gram(design, 1.0 * (positive & usable)).undetermined(design.T)
    instruments, identified = stacked.instruments, np.ones(len(unwhiten), dtype=bool)
    if not usable.all():
        notes.warn(_ZEROS)
        spanned = Gram(design, 1.0 * usable)
        instruments, identified = instruments * ~spanned.undetermined(instruments.T), ~spanned.undetermined(unwhiten)

    solution = solve_exponential(-design, weight * usable * observed[treated], -instruments @ untreated)
    if solution is None:
        notes.warn(_NO_SOLUTION)
        solution, identified = np.zeros(len(design)), np.zeros(len(unwhiten), dtype=bool)
    without_effect = observed.copy()
    without_effect[treated] *= exponential(-solution @ design) * usable
    regressors = stacked.regressors * without_effect
    response = without_effect - expected + solution @ regressors
    equations = replace(stacked, response=response, regressors=regressors, instruments=instruments)
    inverse = Gram(design, weight * without_effect[treated]).inverse
    return RatioSolution(equations, solution, inverse, identified, np.sqrt((without_effect + expected) / 2))


def _cell_equations(
    scores: CellScores, cell: RatioScores, design: Floats, notes: Notes
) -> tuple[MomentEquations, Floats]:
    """One cell's equations with its later outcomes as the response, and each row's expected outcome.

    The regressors may be new to the fit. So the expected outcomes get the comparison rows' log-linear trend in them, or
    a linear one if that does not exist, and the weights are rebalanced on them.
    """
    complete = ~np.isnan(design).any(axis=0)
    design, weight = np.where(complete, design, 0), scores.data.weights_of(cell.rows)
    treated, other = cell.treated, slice(cell.treated.stop, None)
    observed, expected, of_other = cell.observed, cell.expected, design[:, other]
    spanned = Gram(of_other, 1.0 * (expected[other] > 0))
    if not scores.overlap_noted and spanned.undetermined(design[:, treated][:, expected[treated] > 0].T).any():
        notes.warn(NO_COMPARISON)
    fitting = weight[other] * ~spanned.undetermined(of_other.T)
    trend = solve_exponential(of_other, fitting * expected[other], of_other @ (fitting * observed[other]))
    if trend is None:
        gaps = of_other @ (fitting * (observed - expected)[other])
        expected = expected * np.maximum(1 + Gram(of_other, fitting * expected[other]).solve(gaps) @ design, 0)
    else:
        expected = expected * exponential(trend @ design)

    instruments, leverage = design * cell.signed_weight, np.zeros(len(weight))
    projector = Gram(of_other, fitting * expected[other]).inverse @ (of_other * fitting)
    instruments[:, other] -= (instruments * expected) @ design.T @ projector
    each = np.einsum("ij,ij->j", of_other, projector) * expected[other]
    leverage[other] = pooled_leverage(scores, each, scores.data.unit[cell.rows[other]], max(round(each.sum()), 1))
    regressors = design * (np.arange(len(weight)) < treated.stop)
    equations = MomentEquations(
        observed[complete], regressors[:, complete], instruments[:, complete], cell.rows[complete], leverage[complete]
    )
    return equations, expected[complete]


def in_proportion(scores: CellScores) -> CellScores:
    """The linear analysis that responds to proportional shocks as this one does, for calibrated inference.

    Its outcomes are relative to their level, and its weights are in proportion to that level.
    """
    if "relative" not in scores.cache:
        scores.cache["relative"] = relative_outcomes(scores.data), {}
    (relative, cache), cells = scores.cache["relative"], []
    for cell in cast(Sequence[RatioScores], scores.cells):
        weight = cell.signed_weight * relative.weights_of(cell.rows) / scores.data.weights_of(cell.rows)
        for group in np.split(weight, cell.edges[1:-1]):
            group *= cell.untreated_total / abs(group.sum())
        cells.append(replace(cell, signed_weight=weight))
    return replace(scores, data=relative, cells=tuple(cells), cache=cache, overlap_noted=True)
