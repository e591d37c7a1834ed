"""The sdid command: the weights of `didml.synthetic_did`, with the three standard errors of Stata's command."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from didml._types import Floats, Ints, Mask
from didml.compat.stata.estimation.least_squares import as_estimates
from didml.compat.stata.estimation.model import CommandSettings, confidence_level, selection_remarks
from didml.compat.stata.language.dataset import StataDataset, is_missing
from didml.compat.stata.language.expressions import selected
from didml.compat.stata.language.memory import Value
from didml.compat.stata.language.syntax import Command, choice, integer, parse_options
from didml.compat.stata.output import Output
from didml.errors import DataError, Notes
from didml.estimators.synthetic.cohort import SyntheticCohort
from didml.linalg import codes_of
from didml.options import Spec

_GRAPH_OPTIONS = "graph g1on g1_opt() g2_opt() graph_export() msize() xline_opts() yline_opts() mattitles verbose"
_OPTIONS = f"vce() seed() reps() covariates() method() level() {_GRAPH_OPTIONS}"
# Stata's default number of bootstrap or placebo draws.
_DEFAULT_REPS = "50"


@dataclass(frozen=True, eq=False)
class _Panel:
    """By unit and period, the outcome and then each covariate; and each unit's number of untreated periods."""

    values: Floats
    n_before: Ints

    @property
    def never(self) -> Mask:
        return self.n_before == self.values.shape[2]

    def take(self, units: Ints | Mask) -> "_Panel":
        return _Panel(self.values[:, units], self.n_before[units])

    def outcome(self) -> Floats:
        """Net of the covariates. As in Stata, their slopes come from the never treated alone."""
        controls = self.values[:, self.never]
        controls = controls - controls.mean(axis=1, keepdims=True)
        within = (controls - controls.mean(axis=2, keepdims=True)).reshape(len(controls), -1)
        slopes, _, rank, _ = np.linalg.lstsq(within[1:].T, within[0])
        if rank < len(slopes):
            raise DataError("the never treated do not determine the slopes of the covariates.")
        return self.values[0] - np.tensordot(slopes, self.values[1:], 1)

    def cohorts(self) -> dict[int, SyntheticCohort]:
        outcome, size, found = self.outcome(), int(self.never.sum()), {}
        for start in np.unique(self.n_before[~self.never]).tolist():
            treated = outcome[self.n_before == start]
            shares = np.full(len(treated), 1 / len(treated))
            found[start] = SyntheticCohort(outcome[self.never], np.ones(size), np.arange(size), treated, shares, start)
        return found

    def att(self) -> float:
        """The mean effect over treated units and periods."""
        cohorts = self.cohorts().values()
        sizes = [len(cohort.treated) * len(cohort.effects) for cohort in cohorts]
        return float(np.average([cohort.effects.mean() for cohort in cohorts], weights=sizes))


def sdid(command: Command, data: StataDataset, settings: CommandSettings, notes: Notes) -> Output:
    """``sdid y unit time treatment [if] [in], [vce() reps() seed() covariates(x, projected)]``."""
    command.refuse("weights")
    options, names = parse_options(command.options, _OPTIONS), data.varlist(command.body)
    if len(names) != 4:
        raise DataError("sdid takes four variables: the outcome, the unit, the time and the treatment.")
    choice("method", options.get("method", "sdid"), ("sdid",))
    vce = choice("vce", options.get("vce", "bootstrap"), ("bootstrap", "placebo", "jackknife", "noinference"))
    listed, _, adjustment = options.get("covariates", ", projected").partition(",")
    if adjustment.strip() != "projected":
        raise DataError("covariates() is supported only with its option projected.")
    covariates = data.varlist(listed)
    panel = _panel(data, selected(command, data), names, covariates)
    estimate, variance = panel.att(), 0.0
    if vce == "jackknife":
        estimates = list(_jackknife(panel))
        variance = (len(estimates) - 1) * float(np.var(estimates))
    elif vce != "noinference":
        random = np.random.default_rng(integer("seed", options["seed"], 0) if "seed" in options else settings.seed)
        draw = _bootstrap if vce == "bootstrap" else _placebo
        reps = integer("reps", options.get("reps", _DEFAULT_REPS), 2, 100_000)
        variance = float(np.var([draw(panel, random).att() for _ in range(reps)]))
        notes.add("sdid's draws differ from Stata's for any seed, and so do its standard errors. Raise reps().")
    if "graph" in options:
        notes.add("sdid draws no graph here. The result of didml.synthetic_did() has plot().")
    outcome, unit, time, treatment = names
    spec = Spec("synthetic_did", f"{outcome} ~ {' + '.join(covariates) or 1}", unit, time, None, treatment=treatment)
    remarks = ["differs from Stata: the standard errors, and the rows that give the covariates' slopes"]
    call = "\n# ".join([spec.call, *selection_remarks(command), *remarks])
    result = as_estimates(np.array([estimate]), np.array([[variance]]), confidence_level(options, 0.95))
    size = panel.values[0].size
    header = ("Synthetic difference-in-differences", f"Number of obs = {size:,}", f"(Standard errors: {vce})")
    returned: dict[str, Value] = {"ATT": estimate, "se": float(result.std_errors[0])}
    output = Output("sdid", header, call, (treatment,), result, outcome=outcome, observations=size)
    return replace(output, returned=returned, companion=True)


def _panel(data: StataDataset, rows: Mask, names: list[str], covariates: list[str]) -> _Panel:
    outcome, unit, time, treatment = names
    if not rows.any() or any(is_missing(data.values(name)[rows]).any() for name in (*names, *covariates)):
        raise DataError("sdid needs rows without missing values.")
    units, periods = (np.unique(data.ranks([name])[rows], return_inverse=True)[1] for name in (unit, time))
    shape = int(units.max()) + 1, int(periods.max()) + 1
    if not shape[0] * shape[1] == len(units) == codes_of(units, periods).max() + 1:
        raise DataError("sdid needs a balanced panel.")
    order = np.lexsort([periods, units])
    treated, *values = (data.numbers(name)[rows][order].reshape(shape) for name in (treatment, outcome, *covariates))
    if not np.isin(treated, (0, 1)).all() or (np.diff(treated) < 0).any() or treated[:, 0].any():
        raise DataError(f"{treatment} must be 0 in the first period, and stay 1 once it is 1.")
    panel = _Panel(np.array(values), (treated == 0).sum(axis=1))
    if panel.never.all() or not panel.never.any():
        raise DataError("sdid needs both treated and never-treated units.")
    return panel


def _bootstrap(panel: _Panel, random: np.random.Generator) -> _Panel:
    """Units drawn with replacement, until there are both treated and never-treated ones."""
    if (~panel.never).sum() < 2:
        raise DataError("vce(bootstrap) needs more than one treated unit. Use vce(placebo).")
    while True:
        drawn = panel.take(random.integers(len(panel.n_before), size=len(panel.n_before)))
        if drawn.never.any() and not drawn.never.all():
            return drawn


def _placebo(panel: _Panel, random: np.random.Generator) -> _Panel:
    """The never treated, of whom some are given the treated units' dates of adoption."""
    controls, starts = panel.take(panel.never), panel.n_before[~panel.never]
    if len(controls.n_before) <= len(starts):
        raise DataError("vce(placebo) needs more never-treated units than treated ones.")
    return replace(controls, n_before=random.permutation(np.append(starts, controls.n_before[len(starts) :])))


def _jackknife(panel: _Panel) -> Iterator[float]:
    """The estimate without each unit in turn, under the whole sample's weights."""
    cohorts = panel.cohorts()
    if any(len(cohort.treated) < 2 or np.count_nonzero(cohort.unit_weights) < 2 for cohort in cohorts.values()):
        raise DataError("vce(jackknife) needs two treated units and two weighted controls for each cohort.")
    for left_out in range(len(panel.n_before)):
        kept = np.arange(len(panel.n_before)) != left_out
        rest, effects, sizes = panel.take(kept), [], []
        outcome = rest.outcome()
        for start, cohort in cohorts.items():
            change = outcome[:, start:].mean(axis=1) - outcome[:, :start] @ cohort.time_weights
            control = np.average(change[rest.never], weights=cohort.unit_weights[kept[panel.never]])
            effects.append(change[rest.n_before == start].mean() - control)
            sizes.append((rest.n_before == start).sum() * (outcome.shape[1] - start))
        yield float(np.average(effects, weights=sizes))
