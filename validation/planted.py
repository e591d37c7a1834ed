"""On real outcomes with made-up adoption and a known effect, how well do the learned estimators recover it?"""

import functools

import numpy as np
import pandas as pd
from scipy import special

import didml
from validation import montecarlo as mc

COVARIATES = ["educ", "start_pay", "start_hours", "black", "married"]
FORMULA = "y ~ " + " + ".join(COVARIATES)
OUTCOMES = {"log wage": "lwage", "annual hours": "hours", "annual pay": "hours * exp(lwage)"}
SHAPES = {
    "none": "0 * educ",
    "linear": "start_pay",
    "threshold": "start_hours > 2100",
    "interaction": "(start_pay - start_pay.mean()) * (educ >= 12)",
    "U shape": "abs(start_hours - 2000)",
}
# The effect's standard deviation, as a share of that of the outcome's yearly changes.
EFFECT_SIZE = 0.4
# Forests take far longer than the rest, so they get few trees and this share of the draws.
FOREST_TREES, FOREST_DRAWS = 500, 1 / 4


@functools.cache
def men():
    """545 young men from 1980 to 1987 (Vella and Verbeek 1998), with their characteristics in 1980."""
    from linearmodels.datasets import wage_panel

    rows = wage_panel.load().rename(columns={"nr": "unit", "year": "time"})
    first = rows.groupby("unit").transform("first")
    return rows.assign(start_pay=first.eval("hours * exp(lwage)"), start_hours=first["hours"], married=first["married"])


def with_adoption(outcome, rng, selection=1.0):
    """About two in five men adopt, in 1985 or 1986, by a logit in schooling and starting pay."""
    data = men().assign(y=men().eval(OUTCOMES[outcome]))
    scaled = (data[COVARIATES] - data[COVARIATES].mean()) / data[COVARIATES].std()
    chance = special.expit(selection * (scaled["start_pay"] - scaled["educ"]) / 2 - 0.45)
    man = pd.factorize(data["unit"])[0]
    luck, year, coin = rng.random(545)[man], rng.integers(1985, 1987, 545)[man], rng.random(545)[man]
    return data.assign(cohort=year * (luck < chance), eligible=1 * (coin < special.expit(scaled["start_hours"] / 2)))


def linear_baseline(units, rng):
    """What a user might write: a five-fold cross-fitted regression of the scores, around each cell's mean."""
    centred = units[[*COVARIATES, "score"]] - units.groupby(["cohort", "time"])[[*COVARIATES, "score"]].transform(
        "mean"
    )
    x, score = centred[COVARIATES].to_numpy(), centred["score"].to_numpy()
    fold = rng.integers(0, 5, 545)[pd.factorize(units["unit"])[0]]
    slopes = np.array([np.linalg.lstsq(x[fold != k], score[fold != k], rcond=None)[0] for k in range(5)])
    return units["score"] - score + (x * slopes[fold]).sum(axis=1)


def catt_errors(seed, outcome, shape, with_forest):
    rng = np.random.default_rng(seed)
    data = with_adoption(outcome, rng)
    pattern = 1.0 * data.eval(SHAPES[shape])
    size = EFFECT_SIZE * data.groupby("unit")["y"].diff().std() / (pattern.std() or 1)
    data["effect"] = size * pattern * data["cohort"].between(1, data["time"])
    data["y"] += data["effect"]

    def treated(fit):
        return fit.catt().query("event >= 0").merge(data[["unit", "time", "effect", *COVARIATES]])

    options = {**mc.PANEL, "seed": seed, "n_jobs": 1}
    fit = didml.mldid(FORMULA, data, **options)
    units = treated(fit)
    catts = {
        "constant": units.groupby(["cohort", "time"])["score"].transform("mean"),
        "linear baseline": linear_baseline(units, rng),
        "`mldid`": units["catt"],
        '`base="efficient"`': treated(didml.mldid(FORMULA, data, base="efficient", **options))["catt"],
    }
    row = {name: ((catt - units["effect"]) ** 2).mean() for name, catt in catts.items()}
    if seed < with_forest:
        grown = treated(didml.forest(FORMULA, data, trees=FOREST_TREES, **options))
        row["`forest`"] = ((grown["catt"] - grown["effect"]) ** 2).mean()
    return pd.DataFrame(
        [row | {"GATES": fit.gates().tests[0].p_value < 0.05, "BLP": fit.blp().tests[0].p_value < 0.05}]
    )


def catt_row(outcome, shape, options):
    table = mc.draws(catt_errors, options, outcome, shape, max(FOREST_DRAWS * options.draws, 1)).drop(columns="draw")
    rejects, constant = [table.pop(test).mean() for test in ("GATES", "BLP")], table.pop("constant")
    ratios = {name: np.sqrt(errors.mean() / constant[errors.notna()].mean()) for name, errors in table.items()}
    return {"outcome": outcome, "effect": shape, **ratios, "GATES rejects": rejects[0], "BLP rejects": rejects[1]}


def average_errors(seed, outcome, design):
    data = with_adoption(outcome, np.random.default_rng(seed), selection=3.0 if design == "poor overlap" else 1.0)
    data = data.query("time in (1985, 1986)").eval("cohort = 1986 * (cohort > 0)").eval("weight = start_pay**2")
    options = {**mc.PANEL, "weights": "weight", "seed": seed, "n_jobs": 1}
    if design == "triple difference":
        fits = [didml.ddd(FORMULA, data, eligible="eligible", method=method, **options) for method in ("ml", "dr")]
    else:
        fits = [estimator(FORMULA, data, **options) for estimator in (didml.mldid, didml.att_gt)]
    learned, parametric = (fit.tidy().iloc[-1] for fit in fits)
    row = {"learned": learned["estimate"], "parametric": parametric["estimate"], "rejects": learned["p_value"] < 0.05}
    return pd.DataFrame([row])


def average_row(outcome, design, options):
    table = mc.draws(average_errors, options, outcome, design, number=4 * options.draws).dropna()
    ratio = np.linalg.norm(table["learned"]) / np.linalg.norm(table["parametric"])
    return {"outcome": outcome, "design": design, "RMSE ratio": ratio, "false rejections": table["rejects"].mean()}


def main():
    options = mc.arguments(__doc__, 20)
    designs = "logit adoption", "poor overlap", "triple difference"
    mc.publish(
        "planted",
        options,
        "# Effects planted in real outcomes",
        "`python -m validation.planted`: linearmodels' panel of 545 young men (Vella and Verbeek 1998), with five "
        "covariates. Adoption is made up, and depends on two of them.",
        "## Who gained",
        f"The CATTs' RMSE over that of giving every unit its cell's effect, in {options.draws} draws (a quarter "
        f"as many for `forest`, with {FOREST_TREES} trees). The effect's standard deviation is {EFFECT_SIZE} times "
        "that of the outcome's yearly changes. The baseline is a cross-fitted linear regression of `mldid`'s scores. "
        "The tests are `mldid`'s, at 5%.",
        pd.DataFrame([catt_row(outcome, shape, options) for outcome in OUTCOMES for shape in SHAPES]),
        "## What learning costs the average effect",
        f"The learned estimate's RMSE over the parametric doubly robust one's, in {4 * options.draws} draws with no "
        "effect. The weights are the square of starting pay, so a few men count as much as a few large counties do.",
        pd.DataFrame([average_row(outcome, design, options) for outcome in OUTCOMES for design in designs]),
    )


if __name__ == "__main__":
    main()
