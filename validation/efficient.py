"""Coverage and error of the efficient base, against the default base and plug-in weights, under made-up laws."""

from unittest import mock

import numpy as np
import pandas as pd

import didml
from didml.inference import efficient
from didml.results import parts
from validation import laws, montecarlo
from validation.montecarlo import PANEL

SMALL = (1, 13, 4, 2, 1)
# Each design's panel, its cohorts' sizes in states, and the options of the fit.
DESIGNS = {
    "State unemployment": (lambda rng: laws.munnell("unemployment"), SMALL, {}),
    "State output, weighted": (lambda rng: laws.munnell("output"), SMALL, {"weights": "w"}),
    "50 simulated states, heavy tails": (lambda rng: laws.states(rng, rho=0.2, tails=4), SMALL, {}),
    "50 simulated states with gaps": (laws.gappy, (5, 5, 5), {}),
    "300 simulated states": (lambda rng: laws.states(rng, rho=0.2, size=300), (30, 30, 30), {}),
    "Counties in 50 states, ddd": (laws.counties, (5, 5), {"cluster": "state", "eligible": "eligible"}),
    "Counties in 50 states, mldid's slope on x": (laws.counties, (5, 5), {"cluster": "state"}),
}


def one_draw(seed, design):
    """The event study's overall effect, or the slope of `blp`, from each base. Its true value is zero."""
    panel, cohorts, options = DESIGNS[design]
    rng = np.random.default_rng(seed)
    data = laws.enact(panel(rng), rng, cohorts)
    learned = "mldid" in design
    estimator = didml.mldid if learned else didml.ddd if "eligible" in options else didml.att_gt
    formula = "y ~ x" if "cluster" in options else "y ~ 1"

    def intervals(label, base, inference):
        fit = estimator(formula, data, **PANEL, **options, base=base, inference=inference, seed=seed, n_jobs=1)
        target = parts.estimates(fit.blp()).take([-1]) if learned else parts.overall(fit.aggregate("event"))
        for kind in dict.fromkeys((inference, "asymptotic")):
            interval = target.with_sampling(inference=kind).interval()
            yield label, kind, interval.estimate, interval.conf_low <= 0 <= interval.conf_high

    rows = [*intervals("default", "universal", "calibrated"), *intervals("efficient", "efficient", "calibrated")]
    if "cluster" not in options:
        with mock.patch.multiple(efficient, PRIOR_CLUSTERS=0, _MAX_LEVERAGE=0):
            rows += intervals("plug-in", "efficient", "asymptotic")
    return pd.DataFrame(rows, columns=["base", "inference", "estimate", "covered"])


def summarise(design, draws):
    errors = draws.groupby("base")["estimate"].agg(lambda estimates: np.sqrt(np.mean(estimates**2)))
    row = {"Design": design} | {f"RMSE, {base}": errors[base] / errors["default"] for base in errors.index[1:]}
    coverage = draws.groupby(["inference", "base"])["covered"].mean().sort_index(ascending=[False, True])
    return row | {f"{kind.capitalize()}, {base}": f"{share:.1%}" for (kind, base), share in coverage.items()}


def main():
    options = montecarlo.arguments(__doc__, 300)
    rows = []
    for design, (_, _, fit_options) in DESIGNS.items():
        number = options.draws // 2 if "cluster" in fit_options else options.draws
        rows.append(summarise(design, montecarlo.draws(one_draw, options, design, number=number)))
    legend = (
        f"The event study's overall effect under {options.draws} made-up laws with no effect (half as many for "
        "counties). RMSE is over that of the default base. The other columns give the coverage of 95% intervals, with "
        f"a simulation error of {100 * (0.95 * 0.05 / options.draws) ** 0.5:.1f} points for states. Plug-in weights "
        "have no shrinkage and no leave-one-out correction. The cohorts hold 1, 13, 4, 2 and 1 states in the first "
        "three designs, 30 each among 300 states, and otherwise 5 each."
    )
    montecarlo.publish("efficient", options, legend, montecarlo.markdown(pd.DataFrame(rows), digits=2))


if __name__ == "__main__":
    main()
