"""Time one forest cell beside R's grf."""

import io
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

import didml
from validation.benchmarks import peers
from validation.benchmarks.workloads import one_cell
from validation.forests import FORMULA, every_unit
from validation.montecarlo import PANEL, publish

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


def timed(data, **options):
    start = time.perf_counter()
    fit = didml.forest(FORMULA, data, **PANEL, n_jobs=THREADS, progress=False, **options)
    return time.perf_counter() - start, fit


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


def report(options, hardware):
    timed(one_cell(200, "dcf"), method="dcf", trees=100)
    grf = peers.version("grf")
    races = [race(n, method, options.repeats, bool(grf)) for n, method in ((1500, "cffe"), (10_000, "dcf"))]
    publish(
        "forest_benchmark",
        options,
        "# Forest benchmark",
        f"`python -m validation.benchmarks` on {hardware}, "
        f"{f'beside grf {grf}' if grf else 'without grf, which is not installed'}. Medians of "
        f"{options.repeats}, for one cell with 10 covariates, 2,000 trees, leaf size 5 and {THREADS} threads, with "
        "out-of-bag CATTs and their variances. didml's times are for the whole `forest` call with its compiled code "
        "cached, so they include the data checks and the doubly robust effects. Plain is `local_linear=False`.",
        pd.DataFrame(races),
    )
