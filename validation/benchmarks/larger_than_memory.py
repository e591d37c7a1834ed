"""A survey that does not fit in memory, read by period from a folder of Parquet files. Linux only.

Each fit runs in a process of its own, whose address space is capped. The files are deleted afterwards.
"""

import argparse
import json
import os
import resource
import shutil
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from validation.benchmarks.__main__ import hardware
from validation.benchmarks.measure import peak_megabytes
from validation.benchmarks.workloads import WORKLOADS, survey
from validation.montecarlo import RESULTS, publish

YEARS = 15
# The bytes of a row in the files, and again in the fit's temporary file.
ROW_BYTES = 31
# glibc then reuses freed memory. In a virtual machine, fetching fresh pages can take longer than the fit.
REUSING = {"MALLOC_MMAP_MAX_": "0", "MALLOC_TRIM_THRESHOLD_": "100000000000", "MALLOC_ARENA_MAX": "1"}


def write_survey(n, folder, years=range(YEARS)):
    """One file for each of these years of a survey that has `n` rows in all its years."""
    for year in years:
        table = pa.Table.from_pandas(survey(n // YEARS + (year < n % YEARS), only_year=year), preserve_index=False)
        pq.write_table(table, Path(folder, f"{year:02}.parquet"), use_dictionary=["state", "time", "cohort"])


def fit_here(folder, gigabytes):
    resource.setrlimit(resource.RLIMIT_AS, (int(gigabytes * 1e9),) * 2)
    warnings.simplefilter("ignore")
    start, clock = time.process_time(), time.perf_counter()
    fit, _ = WORKLOADS["survey"].run(folder)
    return {
        "rows": fit._about.n_rows,
        "read": "whole" if fit._data.copies is None else "by period",
        "processor seconds": round(time.process_time() - start),
        "elapsed seconds": round(time.perf_counter() - clock),
        "peak GB": f"{peak_megabytes() * 2**20 / 1e9:.2f}",
        "inference": fit._estimates.sampling.inference,
        "overall effect": f"{fit.overall.estimate:.4f} ({fit.overall.std_error:.4f})",
    }


def measure(n, gigabytes, years):
    if shutil.disk_usage(tempfile.gettempdir()).free < 3 * ROW_BYTES * n:
        sys.exit(f"{n:,} rows need {3 * ROW_BYTES * n / 1e9:.0f} GB in {tempfile.gettempdir()}. Set TMPDIR.")
    with tempfile.TemporaryDirectory() as folder:
        write_survey(n, folder, years)
        size = sum(file.stat().st_size for file in Path(folder).iterdir())
        command = [sys.executable, "-m", __spec__.name, "--fit", folder, "--caps", str(gigabytes)]
        done = subprocess.run(command, stdout=subprocess.PIPE, check=True, text=True, env=os.environ | REUSING)
        result = json.loads(done.stdout)
    print(n, result, file=sys.stderr)
    return table_row(size, gigabytes, result)


def table_row(size, gigabytes, result):
    n = result["rows"]
    per_million = f"{result['processor seconds'] / n * 1e6:.2f}"
    row = {"rows": "", "files GB": f"{size / 1e9:.2f}", "cap GB": f"{gigabytes:g}"} | result
    return row | {"rows": f"{n:,}", "processor seconds for each million rows": per_million}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, nargs="+", default=[20_000_000], help="the sizes over all 15 years")
    parser.add_argument("--caps", type=float, nargs="+", default=[3.5], help="the cap for each, in GB")
    parser.add_argument("--years", type=int, nargs=2, default=[0, YEARS - 1], help="the first and last to keep")
    parser.add_argument("--fit", help="only fit this folder, in this process")
    parser.add_argument("--out", type=Path, default=RESULTS, help="folder for the table")
    options = parser.parse_args()
    if options.fit:
        print(json.dumps(fit_here(options.fit, options.caps[0])))
        return
    years = range(options.years[0], options.years[1] + 1)
    report([measure(n, cap, years) for n, cap in zip(options.rows, options.caps, strict=True)], years, options)


def report(rows, years, options):
    kept = f"Only {len(years)} of its years are used, each with all its rows. " * (len(years) < YEARS)
    sizes = f"--rows {' '.join(map(str, options.rows))} --caps {' '.join(f'{cap:g}' for cap in options.caps)}"
    sizes += f" --years {years[0]} {years[-1]}" * (len(years) < YEARS)
    publish(
        "larger_than_memory",
        options,
        "# A survey larger than memory",
        f"`python -m validation.benchmarks.larger_than_memory {sizes}` on {hardware()}. One cold run of `att_gt` and "
        "its event study, from a Parquet file for each year. The survey has 15 years, 50 states, 10 cohorts, 5 "
        f"covariates and weights, and the true effect is 1. {kept}The cap is on the address space, as with "
        "`ulimit -v`, and the peak is the resident memory. Elapsed time depends on what else the machine was "
        f"doing. The fit runs with `{' '.join(f'{name}={value}' for name, value in REUSING.items())}`, so that glibc "
        "reuses freed memory.",
        pd.DataFrame(rows),
    )


if __name__ == "__main__":
    main()
