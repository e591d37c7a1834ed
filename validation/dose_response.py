"""Do dose-response curves cover in large samples, and do their tests hold with fifty states?"""

import numpy as np
import pandas as pd
from scipy import special

import didml
from validation import laws
from validation import montecarlo as mc

UNITS, PERIODS = 2000, 4
DOSES = np.linspace(1.2, 2.8, 5)
# The panel, the cohorts' numbers of states, and the spline's degree.
STATES = [("states", (5,), 1), ("states", (8, 12), 3), ("counties", (1,), 1), ("counties", (2, 3), 3)]


def large_panel(rng, units=UNITS, periods=PERIODS):
    """A covariate drives adoption, doses and trends. Dose d has the effect d squared, and noise grows with it."""
    x, time = rng.normal(size=(units, 1)), np.arange(1, periods + 1)
    cohort = np.where(rng.random((units, 1)) < special.expit(x / 2), rng.integers(3, periods + 1, (units, 1)), 0)
    dose = (1 + 2 * special.ndtr((x + 2 * rng.normal(size=(units, 1))) / 5**0.5)) * (cohort > 0)
    noise = laws.autoregression(rng, units, periods, 0.5) * (1 + dose / 4)
    columns = {"unit": np.arange(units)[:, None], "time": time, "cohort": cohort, "x": x, "dose": dose}
    columns["y"] = x * time / 2 + dose**2 * (time >= cohort) + noise
    return pd.DataFrame({name: np.broadcast_to(values, noise.shape).ravel() for name, values in columns.items()})


def holds(curve, truth, overall):
    table = curve.tidy()
    return {
        "intervals": ((table["conf_low"] <= truth) & (truth <= table["conf_high"])).mean(),
        "band": ((table["band_low"] <= truth) & (truth <= table["band_high"])).all(),
        "overall": curve.overall.conf_low <= overall <= curve.overall.conf_high,
    }


def covers(seed, doses):
    fit = didml.dose_response("y ~ x", large_panel(np.random.default_rng(seed)), **mc.PANEL, dose="dose")
    truths = {"effect": (DOSES**2, doses["square"]), "slope": (2 * DOSES, 2 * doses["mean"]), "placebo": (0, 0)}
    return pd.DataFrame([{"curve": kind, **holds(fit.response(kind, DOSES), *truth)} for kind, truth in truths.items()])


def rejects(seed, panel, cohorts, degree):
    rng = np.random.default_rng(seed)
    data = laws.enact(getattr(laws, panel)(rng), rng, cohorts)
    data["dose"] = rng.uniform(1, 3, data["unit"].max() + 1)[data["unit"]]
    at, rows = np.quantile(data.loc[data["cohort"] > 0, "dose"], [0.1, 0.5, 0.9]), []
    for inference in ("asymptotic", "auto"):
        options = {"dose": "dose", "degree": degree, "weights": "w", "cluster": "state", "inference": inference}
        fit, row = didml.dose_response("y ~ 1", data, **mc.PANEL, **options, seed=seed), {}
        for kind in ("effect", "slope"):
            held = holds(fit.response(kind, at), 0, 0)
            row |= {f"overall {kind}": not held["overall"], f"{kind} band": not held["band"]}
        rows.append({"inference": "usual" if inference == "asymptotic" else "calibrated", **row})
    return pd.DataFrame(rows)


def rates(table, by):
    return table.drop(columns="draw").groupby(by, sort=False).mean().map("{:.1%}".format).reset_index()


def main():
    options = mc.arguments(__doc__, 200)
    doses = large_panel(np.random.default_rng(10**6), 10**6, 3).query("dose > 0")["dose"]
    coverage = rates(mc.draws(covers, options, {"mean": doses.mean(), "square": (doses**2).mean()}), "curve")
    number, tables = options.draws // 2, []
    for panel, cohorts, degree in STATES:
        design = {"units": panel, "treated states": ", ".join(map(str, cohorts)), "degree": degree}
        found = rates(mc.draws(rejects, options, panel, cohorts, degree, number=number), "inference")
        tables.append(found.assign(**design)[[*design, *found]])
    mc.publish(
        "dose_response",
        options,
        "# Dose-response curves",
        "`python -m validation.dose_response`",
        "## Coverage at 95%",
        f"{options.draws} draws of {UNITS:,} units over {PERIODS} periods, with a cubic at {len(DOSES)} doses.",
        coverage,
        "## False rejections at 5%, with placebo laws in fifty states",
        f"{number} draws, weighted and clustered by state. Each unit has its own dose. Bands cover three doses.",
        pd.concat(tables),
    )


if __name__ == "__main__":
    main()
