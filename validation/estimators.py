"""Do the intervals of imputation, Sun and Abraham and switching cover, in large samples and in fifty states?"""

import re
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

import didml
from didml.results import parts
from validation import few_clusters, laws
from validation import montecarlo as mc
from validation.few_clusters import STAGGERED, WEIGHTED, Design, rejects

UNITS, PERIODS, CLUSTERS = 2000, 6, 400
COHORTS = np.array([0, 3, 4, 5])
MESSY = {"weights": "w", "cluster": "cluster"}
LARGE = {
    "`imputation`": ("imputation", "y ~ 1", {}),
    "`imputation`, messy": ("imputation", "y ~ x", MESSY),
    "`imputation`, messy cross-sections": ("imputation", "y ~ x", MESSY | {"unit": None}),
    "`sun_abraham`": ("sun_abraham", "y ~ 1", {}),
    "`sun_abraham`, messy": ("sun_abraham", "y ~ x", MESSY),
    "`switching`": ("switching", "y ~ 1", {}),
    "`switching`, messy": ("switching", "y ~ x", MESSY | {"inference": "auto"}),
    "`switching`, messy, the authors' errors": ("switching", "y ~ x", MESSY),
}


def cell_effect(cohort, event):
    return (event + 1) * cohort / 4 * (event >= 0) * (cohort > 0)


def large_panel(rng, switches, messy):
    """`effect` is the mean effect of a row's treatment, around which each unit has a multiple of its own."""
    cluster = np.arange(UNITS) % CLUSTERS
    owners, owner = (CLUSTERS, cluster) if messy else (UNITS, np.arange(UNITS))
    time, cohort = np.arange(1, PERIODS + 1), rng.choice(COHORTS, owners)[owner, None]
    dose = rng.integers(3, size=(owners, PERIODS))
    for period in range(1, PERIODS):
        dose[:, period] = np.where(rng.random(owners) < 0.25, dose[:, period], dose[:, period - 1])
    dose = dose[owner]
    effect = (
        dose + 0.5 * np.column_stack([dose[:, 0], dose[:, :-1]]) if switches else cell_effect(cohort, time - cohort)
    )
    x = laws.autoregression(rng, UNITS, PERIODS, 0.8) + 0.3 * effect
    y = (
        rng.normal(cohort)
        + time
        + effect * rng.normal(1, 0.5, (UNITS, 1))
        + laws.autoregression(rng, UNITS, PERIODS, 0.5)
    )
    y += messy * (x + 0.5 * laws.autoregression(rng, CLUSTERS, PERIODS, 1)[cluster])
    by_unit = {"unit": np.arange(UNITS), "cluster": cluster, "w": rng.uniform(0.5, 2, UNITS)}
    columns = {name: values[:, None] for name, values in by_unit.items()}
    columns |= {"time": time, "cohort": cohort, "d": dose, "x": x, "y": y, "effect": effect}
    data = pd.DataFrame({name: np.broadcast_to(values, y.shape).ravel() for name, values in columns.items()})
    return data[rng.random(len(data)) > 0.15 * messy]


def true_events(events):
    """Cohorts are equally likely."""
    return np.array([cell_effect(COHORTS[(COHORTS > 0) & (COHORTS + e <= PERIODS)], e).mean() for e in events])


def large_draw(seed, name):
    estimator, formula, options = LARGE[name]
    switches = estimator == "switching"
    data = large_panel(np.random.default_rng(seed), switches, "cluster" in options)
    options = mc.PANEL | {"inference": "asymptotic"} | options
    options |= {"cohort": None, "treatment": "d", "effects": 3} if switches else {}
    fit = getattr(didml, estimator)(formula, data, **options, seed=seed)
    study = fit.aggregate("event")
    table, overall = study.tidy(), study.overall
    if switches:
        exact = didml.switching("effect ~ 1", data, **options | {"inference": "asymptotic"})
        truth, total = parts.estimates(exact).values, parts.overall(exact).values[0]
    else:
        truth = true_events(table["event"])
        total = truth[table["event"] >= 0].mean()
    table = table.assign(truth=truth).dropna(subset="std_error")
    covered = {
        "overall": overall.conf_low <= total <= overall.conf_high,
        "rows": table["truth"].between(table["conf_low"], table["conf_high"]).mean(),
        "band": table["truth"].between(table["band_low"], table["band_high"]).all(),
        "pre-test passes": fit.pretest().p_value >= 0.05,
    }
    return pd.DataFrame([covered], dtype=float)


@dataclass(frozen=True)
class Repealed(Design):
    """Each law lasts three periods. Every third state has it from the start, and if chosen, suspends it instead."""

    def fit(self, seed, panel):
        rng = np.random.default_rng([seed, *str(self).encode()])
        data = laws.enact(few_clusters.PANELS[self.panel](rng), rng, self.cohorts)
        changed = (data["cohort"] > 0) & (data["time"] - data["cohort"]).between(0, 2)
        data["d"] = changed != (data["state"] % 3 == 0)
        roles = {"unit": "unit", "time": "time", "treatment": "d", "cluster": "state", "seed": seed}
        return data, didml.switching(self.formula, data, **roles, effects=4, **self.options)


VARYING = "y ~ x:time"
SMALL = [
    Design("Output", STAGGERED, "imputation", "imputation"),
    Design("Unemployment", (1,), "imputation, weighted", "imputation", options=WEIGHTED),
    Design("Counties", (2, 5, 1), "imputation, covariate, weighted", "imputation", VARYING, WEIGHTED),
    Design("Survey", (2, 3), "imputation, covariate", "imputation", "y ~ x"),
    Design("Output", STAGGERED, "sun_abraham, weighted", "sun_abraham", options=WEIGHTED),
    Design("States, unbalanced", (2, 3), "sun_abraham, covariate", "sun_abraham", VARYING),
    Design("Unemployment", (1,), "switching", "switching"),
    Repealed("Output", STAGGERED, "switching on and off", "switching"),
    Repealed("Counties", (2, 5, 1), "switching on and off, covariate, weighted", "switching", VARYING, WEIGHTED),
]


def small_draw(seed, design):
    fit = design.fit(seed, None)[1]
    study = fit.aggregate("event")
    overall, summed = study.overall, parts.overall(study).with_sampling(inference="asymptotic")
    usual = replace(summed, influence=summed.by_unit(), deferred=None).interval()
    row = {"error": overall.estimate, "half": overall.conf_high - overall.estimate}
    row |= {"usual": rejects(usual.p_value), "overall": rejects(overall.p_value)}
    row["rows"], row["band"] = few_clusters.rejections(study.tidy())
    return pd.DataFrame([row | {"pre-test": rejects(fit.pretest().p_value)}])


def main():
    extra = {"--only": {"default": "", "help": "print the designs that match this pattern, and write nothing"}}
    options, large, small = mc.arguments(__doc__, 1000, extra), [], []
    for name in filter(re.compile(options.only).search, LARGE):
        rates = mc.draws(large_draw, options, name).drop(columns="draw").mean()
        large.append({"design": name, **rates.map("{:.1%}".format)})
        print(*large[-1].values(), sep=" | ", flush=True)
    for design in (design for design in SMALL if re.search(options.only, str(design))):
        small.append(few_clusters.summarise(design, mc.draws(small_draw, options, design, number=options.draws // 2)))
        print(*small[-1].values(), sep=" | ", flush=True)
    if options.only:
        return
    error = 100 * (0.95 * 0.05 / options.draws) ** 0.5
    mc.publish(
        "estimators",
        options,
        "# Coverage of `imputation`, `sun_abraham` and `switching`",
        f"`python -m validation.estimators --draws {options.draws}`, with half as many draws in fifty states. One rate "
        f"has a simulation error of {error:.1f} points in large samples, and {error * 2**0.5:.1f} in fifty states.",
        "## Large samples",
        f"Coverage of asymptotic 95% intervals, with {UNITS:,} units over {PERIODS} periods and effects that vary by "
        "unit, cohort and event time: for the overall effect, on average over the event rows, and for their band. A "
        f"*messy* design has a covariate, weights, 15% of its rows missing, and {CLUSTERS} clusters that share their "
        "treatment and a random walk. For `switching` there are three doses, and the truth is given the treatments: "
        "it is the estimate from the rows' mean effects alone.",
        pd.DataFrame(large),
        "## Made-up laws in about fifty states",
        "False rejections at the 5% level, in percent, under calibrated inference but for *usual*. The panels and "
        "columns are those of [the study of few clusters](few_clusters.md). A covariate gives `x` a linear trend in "
        "panels. Laws that go on and off last three periods, and a third of the states start with them.",
        pd.DataFrame(small).drop(columns="draws"),
    )


if __name__ == "__main__":
    main()
