"""Bias and coverage of link="log" in large samples, and its false rejections on made-up laws in fifty states."""

from unittest import mock

import numpy as np
import pandas as pd

import didml
from didml.estimators.proportional import estimators
from validation import laws, montecarlo
from validation.montecarlo import PANEL

UNITS, EFFECT, SLOPE = 4000, -0.2, 0.15
# Whether the trend, and the selection, also depend on the square of x1, which the parametric models leave out.
MODELS = {
    "Both right": (False, False),
    "Trend wrong": (True, False),
    "Propensity wrong": (False, True),
    "Both nonlinear": (True, True),
}
STAGGERED = (1, 13, 4, 2, 1)


def counts(rng, curved_trend, curved_selection, slope=0.0, units=UNITS):
    """Overdispersed counts in four periods, with cohorts 3 and 4. The log ratio is ``EFFECT + slope * x2``."""
    x1, x2, x3 = rng.uniform(-2, 2, (3, units))
    square = x1**2 - 4 / 3
    index = 0.4 * x1 + 0.2 * x2 + 0.5 * square * curved_selection
    cohort = np.array([0, 3, 4])[(np.outer([0, 1, 0.7], index) + rng.gumbel(size=(3, units))).argmax(axis=0)]
    level = rng.gamma(2, 0.5, units) * np.exp(0.2 * x1 - 0.3 * x2 + 0.2 * (cohort > 0))
    trend = 0.05 + 0.1 * x1 - 0.05 * x2 + (0.15 * square + 0.1 * np.sin(x3)) * curved_trend
    unit, time = np.divmod(np.arange(4 * units), 4)
    data = pd.DataFrame({"cohort": cohort, "x1": x1, "x2": x2, "x3": x3}).take(unit).assign(unit=unit, time=time + 1)
    effect = (EFFECT + slope * data["x2"]) * ((data["cohort"] > 0) & (data["time"] >= data["cohort"]))
    return data.assign(y=rng.poisson(level[unit] * np.exp(trend[unit] * (time - 1.5) + effect)))


def scored(name, row, truth):
    return name, row.estimate - truth, row.std_error, row.conf_low <= truth <= row.conf_high


def average_draw(seed, model):
    data = counts(np.random.default_rng(seed), *MODELS[model])
    options = {**PANEL, "control": "never", "base": "varying", "link": "log", "n_jobs": 1}
    # Average effects do not depend on the CATTs, which would take most of the time.
    with mock.patch.object(estimators, "pool_catts", lambda data, results, *settings: results):
        fits = {each.__name__: each("y ~ x1 + x2 + x3", data, **options) for each in (didml.att_gt, didml.mldid)}
    rows = [scored(name, fit.overall, EFFECT) for name, fit in fits.items()]
    return pd.DataFrame(rows, columns=["Estimate", "error", "std_error", "covered"])


def heterogeneity_draw(seed):
    """The effect is linear in x2 and has nothing to do with x1, so the truth is known for each tool."""
    data = counts(np.random.default_rng(seed), True, True, SLOPE)
    fit = didml.mldid("y ~ x1 + x2 + x3", data, **PANEL, link="log", n_jobs=1)
    slopes, curve = list(fit.blp("~ x1 + x2").tidy().itertuples()), fit.curve("x2").tidy()
    truth = EFFECT + SLOPE * curve["value"]
    rows = [
        scored("blp, slope of zero", slopes[1], 0),
        scored(f"blp, slope of {SLOPE}", slopes[2], SLOPE),
        ("curve, uniform band", np.nan, np.nan, truth.between(curve["band_low"], curve["band_high"]).all()),
    ]
    flat = didml.mldid(
        "y ~ x1 + x2 + x3", counts(np.random.default_rng(seed), True, True), **PANEL, link="log", n_jobs=1
    )
    rows += [
        scored("subgroups, equal effects", next(flat.subgroups("x1", bins=3).tidy().itertuples()), EFFECT),
        scored("gates, equal effects", flat.gates(3).overall, 0),
    ]
    return pd.DataFrame(rows, columns=["Estimate", "error", "std_error", "covered"])


def as_counts(data, rng, mean):
    """Poisson counts in proportion to the weights, with a tenth of the panel's outcome as the log of their rate."""
    return data.assign(y=rng.poisson(mean * data["w"] * np.exp(0.1 * data["y"] + 0.03 * data["time"])))


def output(rng):
    data = laws.munnell("output")
    return data.assign(y=np.exp(data["y"]))


# Each design's panel, and its cohorts' sizes in states.
LAWS = {
    "State output in dollars": (output, STAGGERED),
    "States, about 50 events a year": (lambda rng: as_counts(laws.states(rng), rng, 50), STAGGERED),
    "The same, five treated": (lambda rng: as_counts(laws.states(rng), rng, 50), (5,)),
    "The same, one treated": (lambda rng: as_counts(laws.states(rng), rng, 50), (1,)),
    "States, about 1 event a year": (lambda rng: as_counts(laws.states(rng), rng, 1), (10, 10)),
    "Counties by state, mldid": (lambda rng: as_counts(laws.counties(rng), rng, 1), (5, 5)),
}


def law_draw(seed, design):
    rng, (panel, cohorts) = np.random.default_rng(seed), LAWS[design]
    data, learned = laws.enact(panel(rng), rng, cohorts), "mldid" in design
    options = {**PANEL, "link": "log", "seed": seed, "n_jobs": 1}
    fit = didml.mldid("y ~ x", data, **options, cluster="state") if learned else didml.att_gt("y ~ 1", data, **options)
    p_values = {design: fit.aggregate("event", min_event=0).overall.p_value}
    if learned:
        p_values["The same, blp's slope"] = fit.blp().tidy()["p_value"].iloc[-1]
    return pd.DataFrame({"Design": list(p_values), "p": list(p_values.values())})


def summarise(draws, design):
    for name, rows in draws.groupby("Estimate", sort=False):
        bias = rows["error"].mean() / rows["std_error"].mean()
        coverage = f"{rows['covered'].mean():.1%}"
        yield {"Design": design, "Estimate": name, "Draws": len(rows), "Bias / s.e.": bias, "Coverage": coverage}


def main():
    options = montecarlo.arguments(__doc__, 300)
    fewer = options.draws // 3
    large = [row for model in MODELS for row in summarise(montecarlo.draws(average_draw, options, model), model)]
    large += summarise(montecarlo.draws(heterogeneity_draw, options, number=fewer), "Both nonlinear")
    numbers = {design: fewer if "mldid" in design else None for design in LAWS}
    p_values = pd.concat([montecarlo.draws(law_draw, options, law, number=numbers[law]) for law in LAWS]).dropna()
    rejections = p_values.groupby("Design", sort=False)["p"].agg(
        **{"Laws with an estimate": "size", "False rejections at 5%": lambda p: f"{(p < 0.05).mean():.1%}"}
    )
    zeros = (counts(np.random.default_rng(0), False, False)["y"] == 0).mean()
    montecarlo.publish(
        "proportional",
        options,
        f"{UNITS:,} units in four periods, with {zeros:.0%} zeros and a log ratio of {EFFECT}. The estimate is the "
        "overall effect, or one of mldid's analyses. att_gt has linear terms only, so it is not meant to hold where "
        "both models are nonlinear. With n draws, the simulation error is 1 / sqrt(n) for the bias, and 22 / sqrt(n) "
        "points for a share.",
        montecarlo.markdown(pd.DataFrame(large), digits=2),
        "Made-up laws with no effect in fifty states (48 for output): the event study's overall effect, with the "
        "default inference. The cohorts hold 1, 13, 4, 2 and 1 states in the first two designs, 10 and 10 with one "
        "event a year, and 5 and 5 for counties. Events are those of the median state.",
        rejections.reset_index(),
    )


if __name__ == "__main__":
    main()
