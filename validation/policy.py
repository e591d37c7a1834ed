"""Does `policy` claim gains only where there are some, how good are its rules, and does `extrapolate` cover?"""

import time

import numpy as np
import pandas as pd

import didml
from validation import montecarlo as mc

FORMULA = "y ~ x1 + x2 + x3"
# With a constant effect of 1, the net benefit is just positive, zero, and negative.
COSTS = (0.9, 1, 2)
PERIODS, STATES = 3, 40
# Each design's units and share of the draws.
DESIGNS = {
    "Panel": (1500, 1),
    "States, weighted": (3000, 1),
    "Cross-sections": (9000, 1 / 2),
    "Triple difference": (4000, 1 / 2),
    "Forest": (1500, 1 / 4),
}


def varying(units):
    """The best rule treats those with x1 above 0.5."""
    return np.where(units["x1"] > 0.5, 1, -1) * (1 + units["x2"] ** 2 / 2)


def population(size, generator):
    return pd.DataFrame(generator.normal(size=(size, 2)), columns=["x1", "x2"]).assign(
        x3=generator.integers(0, 2, size)
    )


def simulate(design, generator):
    """Outcomes without treatment, and `on` for the treated rows."""
    size = DESIGNS[design][0]
    units = population(size, generator).assign(unit=np.arange(size), state=np.arange(size) % STATES, eligible=1, w=1.0)
    adopts = generator.random(size) < 1 / (1 + np.exp(-0.4 - units["x2"] / 2))
    units["cohort"] = adopts * generator.integers(2, PERIODS + 1, size)
    noise = generator.normal(size=(PERIODS, size))
    if design == "States, weighted":
        units = units.assign(cohort=np.array([0, 0, 2, 3])[units["state"] % 4], w=generator.lognormal(0, 0.7, size))
        shocks = 0.3 * generator.normal(size=(2, PERIODS, STATES))[:, :, units["state"]]
        noise = generator.exponential(size=noise.shape) + shocks[0] + shocks[1] * units["x1"].to_numpy() / 2
    if design == "Triple difference":
        units["eligible"] = generator.integers(0, 2, size)
    data = pd.concat(
        [units.assign(time=t + 1, y=noise[t] + t * units["x2"]) for t in range(PERIODS)], ignore_index=True
    )
    if design == "Cross-sections":
        data = data[data["time"] == 1 + data["unit"] % PERIODS]
    return data.eval("on = (cohort > 0) & (time >= cohort) & (eligible == 1)")


def fit(design, data, effect, seed):
    data, options = data.assign(y=data["y"] + data["on"] * effect), mc.PANEL | {"seed": seed, "n_jobs": 1}
    if design == "Forest":
        return didml.forest(FORMULA, data, trees=100, **options)
    if design == "Triple difference":
        return didml.ddd(FORMULA, data, eligible="eligible", method="ml", **options)
    more = {"States, weighted": {"cluster": "state", "weights": "w"}, "Cross-sections": {"unit": None}}
    return didml.mldid(FORMULA, data, **options | more.get(design, {}))


def covers(interval, truth):
    return interval.conf_low <= truth <= interval.conf_high


def one_draw(seed, design):
    generator = np.random.default_rng(seed)
    data, found = simulate(design, generator), {}
    constant, uneven = fit(design, data, 1, seed), fit(design, data, varying(data), seed)
    for cost in COSTS:
        rule = constant.policy(better="higher", cost=cost)
        found[f"Claims that targeting pays, cost {cost}"] = rule.tests[0].p_value < 0.05
        if cost <= 1:
            found[f"Claims a gain over treating everybody, cost {cost}"] = rule.overall.conf_low > 0

    rule, treated = uneven.policy(better="higher"), population(50_000, generator)
    if design != "States, weighted":
        treated = treated[generator.random(len(treated)) < 1 / (1 + np.exp(-0.4 - treated["x2"] / 2))]
    effect = varying(treated)
    gain = -(effect * ~rule.assign(treated)).mean()
    found["Share of the best rule's gain"] = gain / -effect.clip(upper=0).mean()
    found["Finds that targeting pays"] = rule.tests[0].p_value < 0.05
    found["The gain's interval covers"] = covers(rule.overall, gain)

    others = population(1000, generator)
    targets = {
        "the never treated": data.query("cohort == 0 and time == 1"),
        "x1 and x2 shifted by 0.5": others.eval("x1 = x1 + 0.5").eval("x2 = x2 + 0.5"),
        "x1 above 0.5": others.query("x1 > 0.5"),
    }
    for name, new in targets.items():
        found[f"`extrapolate` covers: {name}"] = covers(uneven.extrapolate(new).overall, varying(new).mean())
    return pd.DataFrame([found], dtype=float)


def seconds():
    """The processor time of one rule on 100,000 units and 10 covariates."""
    data, generator = didml.simulate.staggered(100_000, periods=2), np.random.default_rng(0)
    names = [f"z{at}" for at in range(9)]
    data[names] = generator.normal(size=(100_001, 9))[data["unit"]]
    fitted, start = didml.mldid("y ~ x1", data, n_jobs=1, **mc.PANEL), time.process_time()
    fitted.policy("~ x1 + " + " + ".join(names), better="higher")
    return time.process_time() - start


def main():
    options, columns = mc.arguments(__doc__, 160), {}
    for design, (_, share) in DESIGNS.items():
        number = max(round(share * options.draws), 1)
        rates = mc.draws(one_draw, options, design, number=number).drop(columns="draw").mean()
        columns[f"{design} ({number} draws)"] = rates.map("{:.1%}".format)
    mc.publish(
        "policy",
        options,
        "# Rules for whom to treat, and effects on new units",
        "`python -m validation.policy`: three periods, two cohorts and three covariates, of which x2 drives trends "
        "and adoption. The designs have 1,500 units; 3,000 in 40 states that adopt as a whole, with state shocks, "
        "skewed noise and lognormal weights; 9,000 rows; 4,000 units; and 1,500 units with 100 trees. Tests are at "
        f"the 5% level. A rate of 5% from {options.draws} draws has a simulation error of "
        f"{100 * (0.05 * 0.95 / options.draws) ** 0.5:.1f} points.",
        "In the rows with a cost, the effect is 1 for every unit, so each claim is false. At a cost of 2 the gain over "
        "treating everybody is real, and only the claim for targeting is false. In the other rows the effect is "
        "1 + x2^2 / 2 where x1 is above 0.5, and minus that elsewhere. Gains are over treating everybody.",
        pd.concat(columns, axis=1).reset_index(names="measure"),
        f"A rule of depth 2 on 100,000 units and 10 continuous covariates took {seconds():.1f} seconds of one core.",
    )


if __name__ == "__main__":
    main()
