"""Do att_gt's 95% intervals and uniform bands cover 95% of the time?"""

from functools import partial

import numpy as np
import pandas as pd

import didml
from validation import montecarlo as mc

FORMULA = "y ~ x1 + x2 + x3 + x4 + x5"
UNITS = 4000
simulate = partial(didml.simulate.staggered, selection="sum", confounding="trend")


def clustered(n, seed, clusters):
    """Clusters of units from one cohort, which share a random walk."""
    data = simulate(n, seed=seed)
    generator = np.random.default_rng([seed, 1])
    data["cluster"] = np.maximum(data["cohort"] - 1, 0) * (clusters // 4) + data["unit"] % (clusters // 4)
    data["y"] += generator.normal(0, 0.5, (clusters, 4)).cumsum(axis=1)[data["cluster"], data["time"] - 1]
    return data


def unbalanced(n, seed):
    data = simulate(n, seed=seed)
    generator = np.random.default_rng([seed, 1])
    data["weight"] = generator.uniform(0.5, 2, n)[data["unit"] - 1]
    return data[generator.random(len(data)) > 0.2]


def sections(n, seed):
    data = simulate(4 * n, seed=seed)
    return data[data["unit"] % 4 == data["time"] - 1]


STATIONARY = "y ~ x1 + x2 + x3 + x4"
DESIGNS = {
    "Panel, dr": (simulate, FORMULA, {}),
    "Panel, dr_imp": (simulate, FORMULA, {"method": "dr_imp"}),
    "Panel, ipw": (simulate, FORMULA, {"method": "ipw"}),
    "Panel, reg, never treated": (simulate, FORMULA, {"method": "reg", "control": "never"}),
    "Unbalanced, weighted": (unbalanced, FORMULA, {"weights": "weight"}),
    "Unbalanced, stacked": (unbalanced, STATIONARY, {"sample": "stacked"}),
    "Cross-sections": (sections, STATIONARY, {"unit": None}),
    "800 clusters": (partial(clustered, clusters=800), FORMULA, {"cluster": "cluster"}),
    "200 clusters": (partial(clustered, clusters=200), FORMULA, {"cluster": "cluster"}),
    "800 clusters, bootstrap": (partial(clustered, clusters=800), FORMULA, {"cluster": "cluster", "bootstrap": 999}),
    "200 clusters, bootstrap": (partial(clustered, clusters=200), FORMULA, {"cluster": "cluster", "bootstrap": 999}),
}


def one_draw(seed, design, truth):
    make, formula, options = DESIGNS[design]
    return mc.scored(didml.att_gt(formula, make(UNITS, seed=seed), seed=seed, **mc.PANEL | options), truth)


def main():
    options = mc.arguments(__doc__, 2000)
    truth = mc.population(simulate)
    rows = [{"design": name, **mc.coverage(mc.draws(one_draw, options, name, truth))} for name in DESIGNS]
    mc.publish(
        "coverage",
        options,
        "# Coverage of `att_gt`",
        f"`python -m validation.coverage`: {options.draws:,} draws of {UNITS:,} units (rows for each period in "
        f"cross-sections) from `simulate.staggered` with selection and "
        f"covariate trends. Clusters share a random walk. {mc.coverage_legend(options.draws)}",
        pd.DataFrame(rows),
    )


if __name__ == "__main__":
    main()
