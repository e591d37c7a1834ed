"""Do tests hold in fifty states, with unit trends and region-by-period effects?"""

import numpy as np
import pandas as pd

import didml
from validation import laws
from validation import montecarlo as mc

REGIONS = 4
DESIGNS = [
    ("imputation", "unit[time] + region^time", (1,)),
    ("imputation", "unit[time] + region^time", (1, 13, 4, 2, 1)),
    ("sun_abraham", "region^time", (2, 3)),
    ("twfe", "unit[time] + region^time", (2, 3)),
]


def rejects(seed, name, effects, cohorts):
    rng = np.random.default_rng(seed)
    data = laws.enact(laws.states(rng), rng, cohorts).assign(region=lambda data: data["state"] % REGIONS)
    data["y"] += 3 * rng.normal(size=(REGIONS, data["time"].max() + 1))[data["region"], data["time"]]
    if "unit[time]" in effects:
        data["y"] += data["x"] * data["time"]
    row, estimator = {}, getattr(didml, name)
    for label, inference in ("usual", "asymptotic"), ("calibrated", "auto"):
        fit = estimator(f"y ~ 1 | {effects}", data, **mc.PANEL, weights="w", inference=inference, seed=seed)
        row[label] = fit.overall.p_value < 0.05
    return pd.DataFrame([row])


def main():
    options, rows = mc.arguments(__doc__, 200), []
    for name, effects, cohorts in DESIGNS:
        rates = mc.draws(rejects, options, name, effects, cohorts).drop(columns="draw").mean().map("{:.1%}".format)
        rows.append(
            {"estimator": name, "effects": f"`{effects}`", "treated states": ", ".join(map(str, cohorts)), **rates}
        )
    mc.publish(
        "further_effects",
        options,
        "# Further fixed effects and trends",
        "`python -m validation.further_effects`",
        f"False rejections of the overall effect at 5%, in {options.draws} placebo laws on fifty states over 11 "
        f"periods. States are weighted by log-normal populations, and lie in {REGIONS} regions with their own shocks.",
        pd.DataFrame(rows),
    )


if __name__ == "__main__":
    main()
