"""Time Poisson extended TWFE beside diff-diff, and its growth with the rows."""

import argparse
import time
import tracemalloc
import warnings
from importlib import metadata
from pathlib import Path

import numpy as np
import pandas as pd

import didml
from validation import montecarlo as mc
from validation.benchmarks.estimators import PERIODS, panel

UNITS, REPEATS = 20_000, 5


def counts(units):
    data = panel(units)
    return data.assign(y=np.random.default_rng(0).poisson(np.exp(data["time"] / 10 + data["on"] / 4)))


def ours(data):
    return didml.etwfe("y ~ 1", data, **mc.PANEL, family="poisson").overall.estimate


def diff_diff(data):
    from diff_diff import WooldridgeDiD

    return WooldridgeDiD(method="poisson").fit(data, "y", "unit", "time", "cohort").overall_att


def measure(name, run, units):
    data, seconds = counts(units), []
    tracemalloc.start()
    estimate, peak = run(data), tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    for _ in range(REPEATS):
        start = time.process_time()
        run(data)
        seconds.append(time.process_time() - start)
    return {"package": name, "units": units, "seconds": np.median(seconds), "MB": peak // 10**6, "effect": estimate}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=mc.RESULTS, help="folder for the table")
    warnings.simplefilter("ignore")
    for run in (ours, diff_diff):
        run(counts(500))
    peer = f"diff-diff {metadata.version('diff-diff')}"
    rows = [measure("didml", ours, UNITS), measure(peer, diff_diff, UNITS), measure("didml", ours, 10 * UNITS)]
    table = pd.DataFrame(rows)
    mc.publish(
        "etwfe_benchmark",
        parser.parse_args(),
        "# The speed of Poisson extended TWFE",
        f"`python -m validation.benchmarks.etwfe`: {PERIODS} periods and six cohorts. Warm processor seconds on "
        f"one core, the median of {REPEATS} fits, and the peak of the memory that the fit allocates.",
        table.assign(**{"times as long": table["seconds"] / table["seconds"][0]}),
    )


if __name__ == "__main__":
    main()
