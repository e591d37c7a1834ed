"""Time calibrated inference on fifty states, beside diff-diff and another checkout of didml."""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

STATES, COHORTS = 50, 40
ROLES = {"unit": "unit", "time": "time", "cohort": "cohort"}
COUNTY_FORMULA = "pct_uninsured_total ~ perc_white + perc_hispanic + unemp_rate + lpop + unins08"
COUNTY_ROLES = {"unit": "fips", "time": "year", "cohort": "treat_year", "cluster": "state", "weights": "set_wt"}
# The estimator and its number of months. Those that are not 120 show how the cost grows, and only for this checkout.
WORKS = (("att_gt", 120), ("imputation", 120), ("imputation", 60), ("imputation", 200), ("mldid", 0))
# A step that takes longer than this many seconds is timed only once.
PATIENCE = 10
THREADS = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


def panel(months):
    """Autocorrelated outcomes, with one state in each cohort and the rest never treated."""
    cohort = np.zeros(STATES, dtype=int)
    cohort[:COHORTS] = np.linspace(months // 6, months - months // 12, COHORTS).round()
    errors = np.random.default_rng(0).normal(size=(STATES, months))
    for month in range(1, months):
        errors[:, month] += 0.6 * errors[:, month - 1]
    unit, month = np.indices(errors.shape).reshape(2, -1)
    return pd.DataFrame({"unit": unit, "time": month + 1, "cohort": cohort[unit], "y": errors.ravel()})


def didml_steps(estimator, data, folder):
    """Each step's name and function. Later steps use the latest fit."""
    import didml

    fits = []

    def study():
        fits[:] = [getattr(didml, estimator)("y ~ 1", data, **ROLES)]
        fits[0].aggregate("event").tidy()

    def report():
        didml.report(didml.mldid(COUNTY_FORMULA, data, **COUNTY_ROLES), Path(folder, "report.html"))

    if estimator == "mldid":
        return {"fit and report": report}
    return {"fit and event study": study, "printing the fit": lambda: str(fits[0])}


def diff_diff_steps(estimator, data, folder):
    from diff_diff import CallawaySantAnna, ImputationDiD

    model = CallawaySantAnna("not_yet_treated", base_period="universal") if estimator == "att_gt" else ImputationDiD()
    return {"fit and event study": lambda: model.fit(data, "y", "unit", "time", "cohort", aggregate="event_study")}


def time_here(package, estimator, months, counties):
    """For each step, the processor seconds of its first run in this process, and of its second."""
    warnings.simplefilter("ignore")
    data = pd.read_csv(counties) if estimator == "mldid" else panel(int(months))
    with tempfile.TemporaryDirectory() as folder:
        steps = (didml_steps if package == "didml" else diff_diff_steps)(estimator, data, folder)
        seconds = {name: [] for name in steps}
        for name, step in 2 * list(steps.items()):
            if sum(seconds[name]) > PATIENCE:
                break
            start = time.process_time()
            step()
            seconds[name].append(time.process_time() - start)
    return seconds


def time_apart(python, checkout, package, work, counties):
    """The same in a new process, which imports didml from `checkout`."""
    command = [python, __file__, "--here", package, *map(str, work), str(counties)]
    environment = os.environ | THREADS | {"PYTHONPATH": str(checkout)}
    done = subprocess.run(command, env=environment, stdout=subprocess.PIPE, check=True, text=True)
    return json.loads(done.stdout.splitlines()[-1])


def rows_of(work, options, known):
    """One row for each step. `known` holds the others' timings, and gains those that it lacks."""
    estimator, months = work
    others = {"baseline": options.baseline and (sys.executable, options.baseline, "didml")}
    others["diff-diff"] = months and options.peer and (options.peer, "", "diff-diff")
    for name, contestant in others.items():
        if contestant and months in (0, 120) and f"{name} {work}" not in known:
            known[f"{name} {work}"] = time_apart(*contestant, work, options.counties)
    ours = time_apart(sys.executable, Path(__file__).parents[2], "didml", work, options.counties)
    for step, seconds in ours.items():
        timings = {"didml": seconds} | {name: known.get(f"{name} {work}", {}).get(step, []) for name in others}
        row = {"work": f"`{estimator}`, {f'{months} months' if months else 'counties'}: {step}"}
        row |= {name: " / ".join(f"{each:.2f}" for each in found) for name, found in timings.items()}
        before = timings["baseline"]
        yield row | {
            "times as fast": " / ".join(
                f"{before[-1 if at else 0] / now:.1f}" for at, now in enumerate(seconds) if before
            )
        }


def main():
    from validation.montecarlo import RESULTS, publish

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--baseline", type=Path, help="a checkout of an earlier didml; this takes some minutes")
    parser.add_argument("--peer", help="a Python that has diff-diff")
    parser.add_argument("--counties", type=Path, help="the SAHIE county panel as a CSV file, for mldid and its report")
    parser.add_argument("--keep", type=Path, help="a JSON file that keeps the others' timings for the next run")
    parser.add_argument("--out", type=Path, default=RESULTS, help="folder for the table")
    options = parser.parse_args()
    known = json.loads(options.keep.read_text()) if options.keep and options.keep.exists() else {}
    rows = [row for work in WORKS if work[1] or options.counties for row in rows_of(work, options, known)]
    if options.keep:
        options.keep.write_text(json.dumps(known))
    publish(
        "states",
        options,
        "# Speed with fifty states",
        "`python -m validation.benchmarks.states --baseline FOLDER --peer PYTHON --counties uninsured.csv`. Figures "
        "are processor seconds on one thread, cold / warm: the first and second run in a new process, after importing "
        f"the package. A run of over {PATIENCE} s is made once, and then stands for both. The baseline is the last "
        "release. didml's inference is calibrated, with uniform bands; diff-diff's is asymptotic. Other work on "
        "the machine moves these figures by up to half.",
        f"The panel has {STATES} states, of which {COHORTS} adopt, each in its own month where there are enough. The "
        "counties are the US Census Bureau's uninsured rates, with five covariates, weights and state clusters.",
        pd.DataFrame(rows),
    )


if __name__ == "__main__":
    if sys.argv[1:2] == ["--here"]:
        print(json.dumps(time_here(*sys.argv[2:])))
    else:
        main()
