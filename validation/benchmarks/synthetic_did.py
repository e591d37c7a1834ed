"""Synthetic DiD beside diff-diff, which must be installed. Both use the jackknife."""

import time
import warnings
from importlib.metadata import version

import numpy as np
import pandas as pd

import didml
from validation import montecarlo

UNITS, TREATED, PERIODS, ADOPTION, REPEATS = 1000, 100, 30, 21, 3


def panel():
    rng = np.random.default_rng(0)
    y = rng.normal(size=(UNITS, 2)) @ rng.normal(size=(2, PERIODS)).cumsum(axis=1) + rng.normal(size=(UNITS, PERIODS))
    unit, period = np.divmod(np.arange(y.size), PERIODS)
    data = pd.DataFrame({"unit": unit, "time": period + 1, "treated": (unit < TREATED).astype(int)})
    return data.assign(cohort=ADOPTION * data["treated"], y=y.ravel() + data["treated"] * (period + 1 >= ADOPTION))


def with_didml(data):
    overall = didml.synthetic_did("y ~ 1", data, **montecarlo.PANEL).overall
    return overall.estimate, overall.std_error


def with_diff_diff(data):
    from diff_diff import SyntheticDiD

    later = list(range(ADOPTION, PERIODS + 1))
    fit = SyntheticDiD(variance_method="jackknife").fit(data, "y", "treated", "unit", "time", post_periods=later)
    return fit.att, fit.se


def main():
    options, data, rows = montecarlo.arguments(__doc__, 0), panel(), []
    warnings.simplefilter("ignore")
    for name, run in (("didml", with_didml), (f"diff-diff {version('diff-diff')}", with_diff_diff)):
        seconds = []
        for _ in range(1 + REPEATS):
            start = time.process_time()
            estimate, error = run(data)
            seconds.append(time.process_time() - start)
        rows.append({"package": name, "seconds": np.median(seconds[1:]), "estimate": estimate, "std. error": error})
    montecarlo.publish(
        "synthetic_did_benchmark",
        options,
        "# The speed of synthetic DiD",
        f"{UNITS:,} units, of which {TREATED} are treated, and {PERIODS} periods, with the jackknife. "
        "Processor seconds: "
        f"the median of {REPEATS} fits after a first one. didml is {rows[1]['seconds'] / rows[0]['seconds']:.0f} times "
        "as fast.",
        pd.DataFrame(rows),
    )


if __name__ == "__main__":
    main()
