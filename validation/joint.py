"""False rejections of tests across results, and the family-wise error rate of Romano and Wolf's p-values."""

import numpy as np
import pandas as pd

import didml
from validation import laws, montecarlo
from validation.montecarlo import PANEL

PERIODS = 8


def panel(y, **columns):
    unit, time = np.divmod(np.arange(y.size), y.shape[1])
    fixed = {name: values[unit] for name, values in ({"w": np.ones(len(y))} | columns).items()}
    return pd.DataFrame({"unit": unit, "state": unit, "time": time + 1, "y": y.ravel()}).assign(**fixed)


def subgroups(rng, size, weighted):
    """Men and women share their state's persistent shocks. Each has sampling error, which falls with population."""
    population = np.exp(rng.normal(size=size))
    common = laws.autoregression(rng, size, PERIODS, 0.8)
    noise = rng.normal(size=(2, size, PERIODS)) / np.sqrt(population if weighted else np.ones(size))[:, None]
    frames = [panel(common + each, w=population, unit=2 * np.arange(size) + at) for at, each in enumerate(noise)]
    return frames, {"weights": "w" if weighted else None, "cluster": "state"}


def outcomes(rng, size, weighted):
    """Three outcomes with correlations of about 0.7, which differ in scale and persistence."""
    population = np.exp(rng.normal(size=size))
    scale = np.sqrt(0.5 + 0.5 / population)[:, None] if weighted else 1
    common = laws.autoregression(rng, size, PERIODS, 0.5)
    series = [
        (1 + rho) * scale * (common + 0.6 * laws.autoregression(rng, size, PERIODS, rho)) for rho in (0, 0.5, 0.8)
    ]
    return [panel(y, w=population) for y in series], {"weights": "w" if weighted else None}


def estimators(rng, size, weighted):
    """One outcome, for att_gt and imputation."""
    frames, options = outcomes(rng, size, weighted)
    return [frames[1]] * 2, options


def one_draw(seed, design, size, cohorts, weighted):
    rng = np.random.default_rng([seed, size, len(cohorts)])
    frames, options = design(rng, size, weighted)
    cohort = laws.enact(frames[0], rng, cohorts)["cohort"]
    functions = [didml.att_gt, didml.imputation] if design is estimators else [didml.att_gt] * len(frames)
    results = {
        name: function("y ~ 1", frame.assign(cohort=cohort), **PANEL, **options, seed=seed).aggregate("simple")
        for name, function, frame in zip("abc", functions, frames, strict=False)
    }
    joined = didml.joint(results)
    tests = {
        "difference": joined.contrast({"a: ATT": 1, "b: ATT": -1}).tests[0].p_value,
        "all zero": joined.tests[0].p_value,
        "any adjusted p": joined.tidy()["p_adjusted"].min(),
    }
    return pd.DataFrame([tests]) < 0.05


# The results, the number of clusters, the cohorts' sizes, whether states are weighted, and a multiple of --draws.
DESIGNS = [
    (subgroups, 600, (100, 100), False, 1),
    (outcomes, 600, (100, 100), False, 1),
    (subgroups, 50, (1,), True, 1),
    (subgroups, 50, (5,), False, 0.5),
    (subgroups, 50, (1, 13, 4, 2, 1), True, 2),
    (outcomes, 50, (1,), False, 0.5),
    (outcomes, 50, (5,), True, 0.5),
    (estimators, 50, (1,), True, 0.5),
]


def main():
    options, rows = montecarlo.arguments(__doc__, 300), []
    for design, size, cohorts, weighted, multiple in DESIGNS:
        name, number = ", ".join(map(str, cohorts)), round(multiple * options.draws)
        rates = montecarlo.draws(one_draw, options, design, size, cohorts, weighted, number=number)
        described = {"results": design.__name__, "clusters": size, "cohorts": name, "weighted": "yes" * weighted}
        rows.append(
            described
            | {"draws": number}
            | {test: f"{rate:.1%}" for test, rate in rates.drop(columns="draw").mean().items()}
        )
    montecarlo.publish(
        "joint",
        options,
        "# Tests across results",
        "False rejections at 5% without any effect. The simulation error is 0.9 points with 600 draws, and 1.8 with "
        '150. Each result is an overall effect under inference="auto", which is calibrated unless the cohorts have 100 '
        'clusters. "difference" is the contrast of the first two results, and "any adjusted p" is the family-wise '
        "error rate.",
        "\n".join(f"- {design.__name__}: {design.__doc__}" for design in (subgroups, outcomes, estimators)),
        pd.DataFrame(rows),
    )


if __name__ == "__main__":
    main()
