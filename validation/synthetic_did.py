"""False rejections of synthetic DiD on made-up laws, from one treated state up."""

import numpy as np
import pandas as pd

import didml
from validation import laws, montecarlo
from validation.montecarlo import PANEL


def factors(rng, size=50, periods=20):
    """States that load differently on two random walks, which breaks parallel trends."""
    data = laws.states(rng, size=size, periods=periods)
    common = rng.normal(size=(size, 2)) @ rng.normal(size=(2, periods)).cumsum(axis=1)
    return data.assign(y=data["y"] + 0.5 * common.ravel())


OUTCOMES = {
    "AR(1), noisier in small states": laws.states,
    "two factors": factors,
    "white noise, 80 periods": lambda rng: laws.states(rng, rho=0, periods=80),
    "log output (Munnell)": lambda rng: laws.munnell("output"),
    "unemployment (Munnell)": lambda rng: laws.munnell("unemployment"),
    "two factors, 300 units": lambda rng: factors(rng, 300),
}
# The outcome, the cohorts' sizes, and the weights.
DESIGNS = [
    ("AR(1), noisier in small states", (1,), "w"),
    ("two factors", (1,), None),
    ("two factors", (5,), None),
    ("white noise, 80 periods", (1,), None),
    ("white noise, 80 periods", (25,), None),
    ("log output (Munnell)", (1,), None),
    ("log output (Munnell)", (3,), "w"),
    ("unemployment (Munnell)", (1, 13, 4), None),
    ("two factors, 300 units", (100,), None),
]


def one_draw(seed, outcome, cohorts, weights):
    rng = np.random.default_rng([seed, sum(cohorts)])
    data = laws.enact(OUTCOMES[outcome](rng), rng, cohorts)
    overall = didml.synthetic_did("y ~ 1", data, **PANEL, weights=weights, seed=seed).overall
    return pd.DataFrame([{"error": abs(overall.estimate), "half": overall.conf_high - overall.estimate}])


def main():
    options, rows = montecarlo.arguments(__doc__, 200), []
    for outcome, cohorts, weights in DESIGNS:
        table = montecarlo.draws(one_draw, options, outcome, cohorts, weights)
        rows.append(
            {
                "outcome": outcome,
                "cohorts": ", ".join(map(str, cohorts)),
                "weighted": "yes" if weights else "",
                "false rejections": f"{(table['error'] > table['half']).mean():.1%}",
                "length": f"{table['half'].median() / table['error'].quantile(0.95):.2f}",
            }
        )
    montecarlo.publish(
        "synthetic_did",
        options,
        "# Synthetic DiD on made-up laws",
        f"Tests of the overall effect at 5% in {options.draws} draws, with a simulation error of "
        f"{100 * (0.95 * 0.05 / options.draws) ** 0.5:.1f} points. Simulated panels have fifty states unless stated, "
        "and Munnell's has 48. Inference is the jackknife with 25 or more treated, and otherwise calibrated. Length is "
        "the intervals' median half-width over the 95th percentile of the absolute errors.",
        pd.DataFrame(rows),
    )


if __name__ == "__main__":
    main()
