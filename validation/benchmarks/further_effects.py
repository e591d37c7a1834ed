"""Unit trends and region-by-period effects at 100,000 units, beside R's fixest."""

import argparse
import io
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

import didml
from validation import montecarlo as mc

PERIODS, REGIONS, REPEATS = 10, 20, 3
FORMULA = "y ~ 1 | unit[time] + region^time"
# fixest has no imputation estimator, so it is timed on the first stage and the predictions, without a standard error.
IN_R = f"""
library(fixest); setFixest_nthreads(1); setFixest_notes(FALSE)
d <- as.data.frame(data.table::fread(commandArgs(TRUE)[1]))
d$on <- as.numeric(d$cohort > 0 & d$time >= d$cohort)
fits <- list(
  twfe = function() coef(feols(y ~ on | unit[time] + region^time, d, cluster = ~unit))[[1]],
  imputation = function() {{
    first <- feols({FORMULA}, d[d$on == 0, ], combine.quick = FALSE)
    mean(d$y[d$on == 1] - predict(first, d[d$on == 1, ]))
  }})
for (name in names(fits)) {{
  seconds <- Inf
  for (i in 1:{REPEATS}) seconds <- min(seconds, sum(system.time(value <- fits[[name]]())[1:2]))
  cat(name, seconds, format(value, digits = 12), as.character(packageVersion("fixest")), "\\n")
}}
"""


def panel(units):
    rng = np.random.default_rng(0)
    unit, period = np.divmod(np.arange(units * PERIODS), PERIODS)
    cohort, region = rng.choice([0, 0, 4, 6, 8], units)[unit], rng.integers(REGIONS, size=units)[unit]
    y = rng.normal(size=units)[unit] * period + rng.normal(size=(REGIONS, PERIODS))[region, period]
    y += rng.normal(size=len(unit)) + ((cohort > 0) & (period + 1 >= cohort))
    return pd.DataFrame({"unit": unit, "time": period + 1, "cohort": cohort, "region": region, "y": y})


def least_seconds(run, repeats=REPEATS):
    """The least processor time of some runs, and the last one's result."""
    seconds = []
    for _ in range(repeats):
        start, result = time.process_time(), run()
        seconds.append(time.process_time() - start)
    return min(seconds), result


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rscript", default="Rscript", help="an R that has fixest and data.table")
    parser.add_argument("--out", type=Path, default=mc.RESULTS, help="folder for the table")
    options, data, rows = parser.parse_args(), panel(100_000), []
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(path := Path(folder, "panel.csv"), index=False)
        printed = subprocess.run([options.rscript, "-e", IN_R, path], capture_output=True, text=True, check=True).stdout
    for name, peer_seconds, peer_value, version in pd.read_csv(
        io.StringIO(printed), sep=r"\s+", header=None
    ).to_numpy():
        seconds, overall = least_seconds(lambda name=name: getattr(didml, name)(FORMULA, data, **mc.PANEL).overall)
        row = {"estimator": name, "didml": seconds, f"fixest {version}": peer_seconds}
        rows.append(
            row
            | {
                "ratio": f"{peer_seconds / seconds:.1f}",
                "gap in the estimate": f"{abs(overall.estimate - peer_value):.0e}",
            }
        )
    mc.publish(
        "further_effects_speed",
        options,
        "# Speed with further fixed effects",
        "`python -m validation.benchmarks.further_effects`",
        f"`{FORMULA}` on 100,000 units, {PERIODS} periods and {REGIONS} regions. Processor seconds on one thread, the "
        f"least of {REPEATS} runs. didml's times include the standard errors. For imputation, fixest's is that of the "
        "first stage and its predictions alone. pyfixest, diff-diff and moderndid do not absorb unit trends.",
        pd.DataFrame(rows),
    )


if __name__ == "__main__":
    main()
