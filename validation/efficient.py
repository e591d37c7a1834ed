"""Coverage and error of the efficient base, against the default base and plug-in weights, under made-up laws."""

from unittest import mock

import numpy as np
import pandas as pd

import didml
from didml.inference import efficient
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
    "Counties in 50 states, mldid": (laws.counties, (5, 5), {"cluster": "state"}),
}


def one_draw(seed, design):
    """The overall effect of the event study, whose true value is zero, from each base."""
    panel, cohorts, options = DESIGNS[design]
    rng = np.random.default_rng(seed)
    data = laws.enact(panel(rng), rng, cohorts)
    estimator, formula = (didml.mldid, "y ~ x") if "mldid" in design else (didml.att_gt, "y ~ 1")

    def overall(label, base, inference):
        fit = estimator(formula, data, **PANEL, **options, base=base, inference=inference, seed=seed, n_jobs=1)
        estimates = fit.aggregate("event", min_event=0)._overall
        for kind in dict.fromkeys((inference, "asymptotic")):
            interval = estimates.with_sampling(inference=kind).interval()
            yield label, kind, interval.estimate, interval.conf_low <= 0 <= interval.conf_high

    rows = [*overall("default", "universal", "calibrated"), *overall("efficient", "efficient", "calibrated")]
    if estimator is didml.att_gt:
        with mock.patch.multiple(efficient, PRIOR_CLUSTERS=0, _MAX_LEVERAGE=0):
            rows += overall("plug-in", "efficient", "asymptotic")
    return pd.DataFrame(rows, columns=["base", "inference", "estimate", "covered"])


def summarise(design, draws):
    errors = draws.groupby("base")["estimate"].agg(lambda estimates: np.sqrt(np.mean(estimates**2)))
    row = {"Design": design} | {f"RMSE, {base}": errors[base] / errors["default"] for base in errors.index[1:]}
    coverage = draws.groupby(["inference", "base"])["covered"].mean().sort_index(ascending=[False, True])
    return row | {f"{kind.capitalize()}, {base}": f"{share:.1%}" for (kind, base), share in coverage.items()}


def main():
    options = montecarlo.arguments(__doc__, 300)
    table = pd.DataFrame([summarise(design, montecarlo.draws(one_draw, options, design)) for design in DESIGNS])
    legend = (
        f"The event study's overall effect under {options.draws} made-up laws with no effect. RMSE is over that of the "
        "default base. The other columns give the coverage of 95% intervals, with a simulation error of "
        f"{100 * (0.95 * 0.05 / options.draws) ** 0.5:.1f} points. Plug-in weights have no shrinkage and no "
        "leave-one-out correction. The first three designs have cohorts of 1, 13, 4, 2 and 1 states."
    )
    montecarlo.publish("efficient", options, legend, montecarlo.markdown(table, digits=2))


if __name__ == "__main__":
    main()
