"""How often does calibrated inference reject made-up laws, which have no effect?"""

import re
from dataclasses import dataclass, field
from functools import partial

import numpy as np
import pandas as pd
from scipy import stats

import didml
from didml.results import parts
from validation import laws
from validation import montecarlo as mc

STAGGERED = (1, 13, 4, 2, 1)
COVARIATES = "y ~ x + x2"
WEIGHTED = {"weights": "w"}
PANELS = {
    "Output": lambda rng: laws.munnell("output"),
    "Unemployment": lambda rng: laws.munnell("unemployment"),
    "States": laws.states,
    "States, t(3) shocks": partial(laws.states, tails=3),
    "States, random walks": partial(laws.states, rho=1),
    "States, unbalanced": laws.gappy,
    "Counties": laws.counties,
    "Survey": laws.survey,
}
# A real effect, in ideal half-widths, that the ideal interval detects about 80% of the time.
EFFECT = 1.43


@dataclass(frozen=True)
class Design:
    panel: str
    cohorts: tuple
    remark: str = ""
    estimator: str = "att_gt"
    formula: str = "y ~ 1"
    options: dict = field(default_factory=dict)
    law: dict = field(default_factory=dict)

    def __str__(self):
        return "; ".join(filter(None, [self.panel, ", ".join(map(str, self.cohorts)), self.remark]))

    @property
    def learned(self):
        return self.estimator in ("mldid", "forest")

    def fit(self, seed, panel):
        rng = np.random.default_rng([seed, *str(self).encode()])
        data = PANELS[self.panel](rng) if self.panel in PANELS else laws.from_file(panel)
        data = laws.enact(data, rng, self.cohorts, **self.law)
        roles = mc.PANEL | {"unit": "unit" if "unit" in data else None, "cluster": "state", "seed": seed}
        return data, getattr(didml, self.estimator)(self.formula, data, **roles, **self.options)


def plain(panel):
    return [
        Design(panel, STAGGERED),
        Design(panel, STAGGERED, "weighted", options=WEIGHTED),
        Design(panel, (1,)),
    ]


DESIGNS = [
    *plain("Output"),
    Design("Unemployment", (2, 3)),
    Design("Unemployment", (1,), "weighted", options=WEIGHTED),
    Design("Unemployment", (2, 3), "covariates, reg", formula=COVARIATES, options={"method": "reg"}),
    Design("States", (10,), "covariates, weighted", formula=COVARIATES, options=WEIGHTED),
    Design("States", (1,), "covariates", formula="y ~ x"),
    Design("States, unbalanced", (2, 3)),
    Design("Counties", (2, 5, 1), "covariates, weighted", formula=COVARIATES, options=WEIGHTED),
    Design("Survey", (2, 3), "covariates", formula="y ~ x"),
    Design("Counties", (2, 3), "ddd", "ddd", options={"eligible": "eligible"}),
    Design("Unemployment", (2, 3), "twfe", "twfe", options={"event_study": True}),
    Design("Counties", (2, 3), "three_way_fe", "three_way_fe", options={"eligible": "eligible", "event_study": True}),
    Design("Counties", (2, 5, 1), "mldid", "mldid", COVARIATES),
    Design("Counties", (1,), "mldid", "mldid", COVARIATES),
    Design("Counties", (2, 3), "forest", "forest", COVARIATES, {"trees": 100}),
]
HARD = [
    Design("States", (5,), "smallest", law={"chosen": "smallest"}),
    Design("Unemployment", (2, 3), "smallest, weighted", options=WEIGHTED, law={"chosen": "smallest"}),
    Design("Output", (2, 3), "largest, weighted", options=WEIGHTED, law={"chosen": "largest"}),
    Design("States", (1, 5, 4), "effects vary by state", law={"spread": 1.0}),
    Design("States, t(3) shocks", (2, 3)),
    Design("States, random walks", (2, 3)),
]


def jackknife_rejects(data, design, fitted):
    """Leave each state out of the overall event effect, and use t(G - 1). For balanced panels without covariates."""
    wide, units = data.pivot(index="unit", columns="time", values="y"), data.groupby("unit").first()
    cohort, states = units["cohort"].to_numpy(), units["state"].nunique()
    weight = units["w"].to_numpy() if "weights" in design.options else 1.0
    kept = weight * (units["state"].to_numpy() != np.arange(-1, states)[:, None])
    totals, masses = np.zeros((2, wide.shape[1], states + 1))
    for start in np.unique(cohort[cohort > 0]):
        for time in range(start, wide.shape[1] + 1):
            change = (wide[time] - wide[start - 1]).to_numpy()
            treated, others = kept * (cohort == start), kept * ((cohort == 0) | (cohort > time))
            totals[time - start] += treated @ change - treated.sum(axis=1) * (others @ change) / others.sum(axis=1)
            masses[time - start] += treated.sum(axis=1)
    estimate, *rest = np.nanmean(totals / np.where(masses > 0, masses, np.nan), axis=0)
    assert np.isclose(estimate, fitted)
    error = np.sqrt((states - 1) * np.mean(np.square(np.array(rest) - estimate)))
    return abs(estimate) > stats.t.ppf(0.975, states - 1) * error


def rejections(columns):
    """The share of the rows with a standard error whose intervals exclude zero, and whether their band does."""
    rows = pd.DataFrame(columns).dropna(subset="std_error")
    return (rows["p_value"] < 0.05).mean(), ((rows["band_low"] > 0) | (rows["band_high"] < 0)).any()


def rejects(p_value):
    return np.nan if np.isnan(p_value) else p_value < 0.05


def one_draw(seed, design, panel):
    try:
        data, fit = design.fit(seed, panel)
        study = fit.aggregate("event")
    except didml.DataError:
        return pd.DataFrame([{}])
    if (overall := study.overall) is None:
        return pd.DataFrame([{}])
    usual = parts.overall(study).with_sampling(inference="asymptotic").interval()
    row = {"error": overall.estimate, "half": overall.conf_high - overall.estimate}
    row |= {"usual": rejects(usual.p_value), "overall": rejects(overall.p_value)}
    row["rows"], row["band"] = rejections(study.tidy())
    row["pre-test"] = rejects(fit.pretest().p_value)
    simple = design.estimator == "att_gt" and design.formula == "y ~ 1" and "unbalanced" not in design.panel
    if simple and sum(design.cohorts) > 1:
        row["jackknife"] = jackknife_rejects(data, design, overall.estimate)
    return pd.DataFrame([row | (heterogeneity(fit) if design.learned else {})])


def heterogeneity(fit):
    slopes, groups, halves = fit.blp("~ x + x2"), fit.gates(3), fit.subgroups("eligible")
    table = slopes.tidy()
    return {
        "BLP slopes": rejections(table[table["term"].isin(["x", "x2"])])[0],
        "BLP joint": rejects(slopes.tests[0].p_value),
        "GATES": rejections(groups.tidy())[0],
        "RATE": rejects(fit.rate().overall.p_value),
        "subgroups joint": rejects(halves.tests[0].p_value),
        "CLAN": rejections(fit.clan(["idle"]).tidy())[0],
    }


def summarise(design, draws):
    draws = draws.dropna(subset="half")
    rates = draws.drop(columns=["error", "half", "draw"]).astype(float).mean()
    errors, half = draws[["error", "half"]].to_numpy(float).T
    ideal = np.quantile(np.abs(errors), 0.95)
    effect = EFFECT * ideal
    power = [np.mean(np.abs([errors - effect, errors + effect]) > limit) for limit in (half, ideal)]
    return {
        "design": str(design),
        "draws": len(draws),
        **{name: "" if np.isnan(rate) else f"{100 * rate:.1f}" for name, rate in rates.items()},
        "length": f"{np.median(half) / ideal:.2f}",
        "power": "{:.0%} ({:.0%})".format(*power),
    }


def tabulate(designs, options):
    rows = []
    for design in designs:
        if re.search(options.only, str(design)):
            number = options.draws * 2 // 5 if design.learned else options.draws
            rows.append(summarise(design, mc.draws(one_draw, options, design, options.panel, number=number)))
            print(*(f"{name} {value}" for name, value in rows[-1].items()), sep=" | ", flush=True)
    return pd.DataFrame(rows)


def main():
    extra = {
        "--panel": {"help": "the homicide panel as a CSV file, or any other with unit, time, y, w, x and x2"},
        "--only": {"default": "", "help": "print the designs that match this pattern, and write nothing"},
    }
    options = mc.arguments(__doc__, 500, extra)
    usual, hard = tabulate([*plain("Homicide") * bool(options.panel), *DESIGNS], options), tabulate(HARD, options)
    if options.only:
        return
    shared = ["design", "draws", "usual", "jackknife", "overall", "rows", "band", "pre-test", "length", "power"]
    mc.publish(
        "few_clusters",
        options,
        "# Made-up laws in about fifty states",
        "`python -m validation.few_clusters --panel castle.csv`. Each design names its panel and its cohorts' numbers "
        f"of states. Figures are false rejections at the 5% level, in percent; with {options.draws} draws, one has a "
        f"simulation error of {100 * (0.05 * 0.95 / options.draws) ** 0.5:.1f} points. "
        "*Usual* is the asymptotic test of the overall event effect, and *jackknife* the cluster "
        "jackknife with t(G - 1). The rest are calibrated: the overall effect, the mean over event rows, their band, "
        "and the pre-test. *Length* is the overall interval's median half-width over the 95th percentile of the "
        f"absolute errors. *Power* is against a constant effect of {EFFECT} times that percentile, which "
        "shifts each interval by that much; in brackets, the power of an interval of the ideal length. Draws in which "
        "no cell could be estimated are left out.",
        "Output and unemployment are Munnell's (1990) 48 states, and homicide is Cheng and Hoekstra's (2013) 50. The "
        "other panels are simulated in `validation/laws.py`.",
        usual[shared],
        "## Hard cases",
        hard[shared],
        "## Heterogeneity",
        "The learned fits above. CLAN is of a column that has no part in the fit or the outcome.",
        usual.drop(columns=shared[2:]).dropna(subset="BLP slopes"),
    )


if __name__ == "__main__":
    main()
