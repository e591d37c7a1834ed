"""Time one forest cell beside R's grf, then measure how time and memory grow up to 80,000 units."""

import argparse
import io
import os
import platform
import resource
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

import didml
from validation.forests import FORMULA, every_unit
from validation.montecarlo import PANEL, RESULTS, publish

THREADS = 2
# For CFFE grf gets one row per unit and constant centres, which spares it its two regression forests.
GRF = """
arguments <- commandArgs(TRUE)
d <- read.csv(arguments[1])
x <- as.matrix(d[paste0("x", 1:10)])
centres <- if (arguments[2] == "cffe") list(Y.hat = mean(d$change), W.hat = mean(d$treated))
settings <- list(x, d$change, d$treated, num.trees = 2000, min.node.size = 5, num.threads = 2, seed = 1)
invisible(loadNamespace("grf"))
seconds <- system.time(out <- predict(do.call(grf::causal_forest, c(settings, centres)),
                                      estimate.variance = TRUE, num.threads = 2))[["elapsed"]]
write.csv(data.frame(unit = d$unit, grf = out$predictions, seconds), stdout(), row.names = FALSE)
"""


def one_cell(n, method):
    return didml.simulate.forest_single_event(n).query("time <= 3" if method == "cffe" else "time in (2, 3)")


def timed(data, **options):
    start = time.perf_counter()
    fit = didml.forest(FORMULA, data, **PANEL, n_jobs=THREADS, progress=False, **options)
    return time.perf_counter() - start, fit


def grf_version():
    if not shutil.which("Rscript"):
        return ""
    asked = subprocess.run(["Rscript", "-e", 'cat(format(packageVersion("grf")))'], capture_output=True, text=True)
    return asked.stdout if asked.returncode == 0 else ""


def run_grf(data, method):
    units = data.query("time == 3").set_index("unit")
    units["change"] = units["y"] - data.query("time < 3").groupby("unit")["y"].mean()
    units["treated"] = (units["cohort"] > 0).astype(int)
    with tempfile.TemporaryDirectory() as folder:
        script, table = Path(folder, "grf.R"), Path(folder, "units.csv")
        script.write_text(GRF)
        units.to_csv(table)
        answer = subprocess.run(["Rscript", script, table, method], capture_output=True, text=True, check=True)
    return pd.read_csv(io.StringIO(answer.stdout))


def race(n, method, repeats, with_grf):
    """Median seconds. The contestants take turns, so that a busy spell slows them alike."""
    data, rounds = one_cell(n, method), []
    for _ in range(repeats):
        seconds, plain = timed(data, method=method, local_linear=False)
        rounds.append({"plain, s": seconds, "default, s": timed(data, method=method)[0]})
        if with_grf:
            theirs = run_grf(data, method)
            rounds[-1]["grf, s"] = theirs["seconds"][0]
    row = {"units": f"{n:,}", "method": method, **pd.DataFrame(rounds).median()}
    if with_grf:
        both = every_unit(plain, data).merge(theirs)
        row |= {f"grf / {name}": row["grf, s"] / row[f"{name}, s"] for name in ("plain", "default")}
        row["CATT correlation"] = np.corrcoef(both["catt"], both["grf"])[0, 1]
    return row


def peak_megabytes():
    # Linux carries ru_maxrss over from the parent process, but starts VmHWM afresh.
    status = Path("/proc/self/status")
    if status.exists():
        return int(status.read_text().split("VmHWM:")[1].split()[0]) / 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def alone(n, repeats):
    """Print the default fit's seconds, this process's peak memory, and the part of it that the fit added."""
    timed(one_cell(200, "cffe"), trees=100)
    before, data = peak_megabytes(), one_cell(n, "cffe")
    print(statistics.median(timed(data)[0] for _ in range(repeats)), peak_megabytes(), peak_megabytes() - before)


def growth(sizes, repeats):
    rows = []
    for n in sizes:
        command = [sys.executable, "-m", __spec__.name, "--alone", str(n), "--repeats", str(repeats)]
        rows.append(list(map(float, subprocess.run(command, capture_output=True, check=True).stdout.split())))
    columns = ["seconds", "peak MB, whole process", "MB added by data and fit"]
    table = pd.DataFrame([*rows, np.divide(rows[1], rows[0])], columns=columns)
    return table.set_axis(pd.Index([*(f"{n:,}" for n in sizes), "ratio"], name="units")).reset_index()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=3, help="timings of each fit")
    parser.add_argument("--out", type=Path, default=RESULTS, help="folder for the table")
    parser.add_argument("--alone", type=int, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.alone:
        return alone(options.alone, options.repeats)
    timed(one_cell(200, "dcf"), method="dcf", trees=100)
    version = grf_version()
    races = [race(n, method, options.repeats, bool(version)) for n, method in ((1500, "cffe"), (10_000, "dcf"))]
    publish(
        "forest_benchmark",
        options,
        "# Forest benchmark",
        f"From `python -m validation.benchmarks.forest` on {os.cpu_count()} cores ({platform.machine()}), "
        f"{f'beside grf {version}' if version else 'without grf, which is not installed'}. Medians of "
        f"{options.repeats}, for one cell with 10 covariates, 2,000 trees, leaf size 5 and {THREADS} threads, with "
        "out-of-bag CATTs and their variances. didml's times are for the whole `forest` call with its compiled code "
        "cached, so they include the data checks and the doubly robust effects. Plain is `local_linear=False`.",
        pd.DataFrame(races),
        "## Growth of the default fit",
        growth((8000, 80_000), options.repeats),
    )


if __name__ == "__main__":
    main()
