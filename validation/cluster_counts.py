"""Do calibrated tests hold their level from two clusters up? And what if the clusters are not independent?"""

import re
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

import didml
from validation import laws
from validation import montecarlo as mc

PERIODS = 5
# The number of states, and of those in each cohort.
COUNTS = [(2, (1,)), (3, (1,)), (4, (2,)), (4, (1, 1)), (5, (1,)), (7, (2, 2)), (12, (3,))]
TESTS = ("overall", "placebo", "pre-test")
ELIGIBLE = {"eligible": "eligible"}
# Fifty states in regions of five, whose common shock has a quarter of the variance of a state's own.
STATES, REGION_SIZE, REGIONAL_SHOCK = 50, 5, 0.5


@dataclass(frozen=True)
class Estimator:
    """`share` is the share of the draws that it gets, as learned fits are slow."""

    name: str
    function: str
    formula: str = "y ~ 1"
    options: dict = field(default_factory=dict)
    by_county: bool = True
    share: float = 1.0

    def fit(self, data, seed, cluster="state"):
        return getattr(didml, self.function)(self.formula, data, **mc.PANEL | self.options, cluster=cluster, seed=seed)


ESTIMATORS = [
    Estimator("`att_gt`, states", "att_gt", by_county=False),
    Estimator("`att_gt`, covariate, weights", "att_gt", "y ~ x", {"weights": "w"}),
    Estimator("`att_gt`, cross-sections", "att_gt", options={"unit": None}),
    Estimator("`ddd`", "ddd", options=ELIGIBLE),
    Estimator("`twfe`", "twfe", options={"event_study": True}),
    Estimator("`three_way_fe`", "three_way_fe", options=ELIGIBLE | {"event_study": True}),
    Estimator("`imputation`", "imputation"),
    Estimator("`sun_abraham`", "sun_abraham"),
    Estimator("`switching`", "switching"),
    Estimator("`mldid`", "mldid", "y ~ x", {"folds": 2}, share=0.25),
    Estimator("`forest`", "forest", "y ~ x", {"trees": 40}, share=0.25),
]


def p_values(fit):
    """Of the overall effect, the last placebo row and the pre-test."""
    study = fit.aggregate("event")
    placebos = study.tidy().query("event < 0")["p_value"].dropna()
    return {
        "overall": np.nan if study.overall is None else study.overall.p_value,
        "placebo": placebos.iloc[-1] if len(placebos) else np.nan,
        "pre-test": fit.pretest().p_value,
    }


def count_draw(seed, estimator, states, cohorts):
    rng = np.random.default_rng([seed, states, *cohorts, *estimator.name.encode()])
    size = {"size": states, "periods": PERIODS}
    panel = laws.counties(rng, **size, mean=30) if estimator.by_county else laws.states(rng, **size)
    try:
        # One period later than `enact` has it, so that every cohort has a pre-test.
        data = laws.enact(panel, rng, cohorts).assign(cohort=lambda rows: rows["cohort"] + (rows["cohort"] > 0))
        return pd.DataFrame([p_values(estimator.fit(data, seed))])
    except didml.DataError:
        return pd.DataFrame([dict.fromkeys(TESTS, np.nan)])


def regional_draw(seed, together, cluster):
    """Ten states adopt: those of two regions if `together`, and otherwise any."""
    rng = np.random.default_rng([seed, 1])
    data = laws.states(rng, size=STATES, periods=PERIODS).assign(region=lambda rows: rows["state"] // REGION_SIZE)
    shocks = laws.autoregression(rng, STATES // REGION_SIZE, PERIODS, 0.5)
    data["y"] += REGIONAL_SHOCK * shocks[data["region"], data["time"] - 1]
    data = data.assign(cohort=4 * (data["region"] < 2)) if together else laws.enact(data, rng, (2 * REGION_SIZE,))
    return pd.DataFrame([p_values(ESTIMATORS[0].fit(data, seed, cluster))])


def take_up_draw(seed, cohorts):
    """Thirty states' take-up of a programme, less its true rate, so that the effect is zero."""
    rng = np.random.default_rng([seed, 2])
    data = laws.enact(laws.counties(rng, size=30, periods=PERIODS), rng, cohorts)
    taken = rng.random(len(data)) < rng.uniform(0.1, 0.5, 30)[data["state"]]
    data["y"] = (taken - 0.3) * data["cohort"].between(1, data["time"])
    return pd.DataFrame([p_values(ESTIMATORS[0].fit(data, seed))])


def rejected(p_values, level=0.05):
    """The percentage of those that are reported."""
    known = p_values.dropna()
    return f"{100 * (known < level).mean():.1f}" if len(known) else "withheld"


def label(states, cohorts):
    return f"{states} ({' + '.join(map(str, cohorts))})"


def sweep(options):
    tables = []
    for estimator in (each for each in ESTIMATORS if re.search(options.only, each.name)):
        for count in COUNTS:
            # Two clusters never give a p-value, which a few draws show.
            number = 10 if count[0] == 2 else round(options.draws * estimator.share)
            table = mc.draws(count_draw, options, estimator, *count, number=number)
            tables.append(table.assign(estimator=estimator.name, clusters=label(*count)))
    return pd.concat(tables)


def main():
    extra = {"--only": {"default": "", "help": "print the estimators that match this pattern, and write nothing"}}
    options = mc.arguments(__doc__, 200, extra)
    draws = sweep(options)
    by_estimator = draws.groupby(["estimator", "clusters"], sort=False)["overall"].agg(rejected).unstack(sort=False)
    pooled = pd.DataFrame(
        {
            "clusters (treated)": clusters,
            "draws": len(rows),
            "with a p-value": f"{rows['overall'].notna().mean():.0%}",
            **{f"{test} at {100 * level:g}%": rejected(rows[test], level) for test in TESTS for level in (0.05, 0.001)},
        }
        for clusters, rows in draws.groupby("clusters", sort=False)
    )
    if options.only:
        print(mc.markdown(by_estimator.reset_index()), mc.markdown(pooled), sep="\n\n")
        return
    others = {
        "Regional shocks; adopters anywhere; clustered by state": (regional_draw, False, "state"),
        "Regional shocks; two regions adopt; clustered by state": (regional_draw, True, "state"),
        "Regional shocks; two regions adopt; clustered by region": (regional_draw, True, "region"),
        "No noise without treatment; 3 of 30 states adopt": (take_up_draw, (3,)),
        "No noise without treatment; 5 + 5 + 5 of 30 states adopt": (take_up_draw, (5, 5, 5)),
    }
    rates = [
        rejected(mc.draws(draw, options, *design, number=2 * options.draws)["overall"])
        for draw, *design in others.values()
    ]
    mc.publish(
        "cluster_counts",
        options,
        "# From two clusters up",
        f"`python -m validation.cluster_counts --draws {options.draws}`. Figures are false rejections, in percent of "
        f"the draws that report a p-value, under the default inference. The panels have {PERIODS} periods and about 30 "
        "counties in each state, whose shocks are normal and serially correlated (`validation/laws.py`). A column "
        "gives the number of states, and in brackets the number in each cohort.",
        "## The overall event effect, at the 5% level",
        f"One figure has a simulation error of {100 * (0.95 * 0.05 / options.draws) ** 0.5:.1f} points, and twice that "
        "for `mldid` and `forest`, which get a quarter of the draws.",
        by_estimator.reset_index(),
        "## All estimators together, further into the tail",
        "*Placebo* is the last event-study row before adoption.",
        pooled,
        "## Dependent clusters, and an outcome that is zero without treatment",
        f"`att_gt`'s overall event effect at the 5% level, from {2 * options.draws} draws. Ten of {STATES} states "
        f"adopt, and the {REGION_SIZE} states of a region share a shock whose standard deviation is {REGIONAL_SHOCK} "
        "times that of a median state's own. In the last rows, the outcome is the take-up of a programme.",
        pd.DataFrame({"design": list(others), "rejections": rates}),
    )


if __name__ == "__main__":
    main()
