"""Calibrated `ddd` on a survey, and `att_gt` on a large panel, beside the fastest peer and an earlier didml.

Each contestant runs in a process of its own. The script ends in under a minute without the peers.
"""

import argparse
import json
import os
import statistics
import subprocess
import sys
import time
import warnings
from pathlib import Path

# For each workload: the fastest other package, and how many warm runs didml, the earlier didml and that package get.
RACES = {"survey-ddd": ("moderndid", 3, 1, 0), "notyet": ("diff-diff", 9, 5, 3)}
EARLIER = "didml, earlier"


def time_here(package, name, runs):
    """Processor seconds of the first run with its imports, and of the later ones; and the last event's estimate."""
    warnings.simplefilter("ignore")
    from validation.benchmarks import peers
    from validation.benchmarks.workloads import WORKLOADS

    imports, workload = time.process_time(), WORKLOADS[name]
    data = workload.make(workload.units)
    data, start = data if package == "didml" else peers.as_peers_need(data, workload), time.process_time()
    run, seconds = peers.PYTHON[package][0](data, workload), []
    for _ in range(1 + runs):
        events = run()
        seconds.append(time.process_time() - start)
        start = time.process_time()
    return {"cold": imports + seconds[0], "warm": seconds[1:], "last": float(events[max(events.keys())])}


def measure(package, name, runs, checkout=None):
    root = Path(__file__).parents[2]
    path = os.pathsep.join(map(str, [checkout or root, root]))
    command = [sys.executable, __file__, "--child", package, name, str(runs)]
    # Without the script's folder on the path, only `path` decides which didml is imported.
    environment = os.environ | {"PYTHONPATH": path, "PYTHONSAFEPATH": "1"}
    done = subprocess.run(command, stdout=subprocess.PIPE, check=True, text=True, env=environment)
    return json.loads(done.stdout.splitlines()[-1])


def rows(name, baseline):
    from validation.benchmarks import peers
    from validation.benchmarks.workloads import WORKLOADS

    peer, our_runs, earlier_runs, their_runs = RACES[name]
    results = {"didml": measure("didml", name, our_runs)}
    if baseline:
        results[EARLIER] = measure("didml", name, earlier_runs, baseline)
    if version := peers.version(peer):
        results[f"{peer} {version}"] = measure(peer, name, their_runs)
    ours = results["didml"]
    for package, result in results.items():
        row = {"work": f"{WORKLOADS[name].title}, {WORKLOADS[name].units:,}" * (result is ours), "package": package}
        row |= {"cold": f"{result['cold']:.2f}", "warm": "", "warm runs": len(result["warm"])}
        if result["warm"]:
            warm = statistics.median(result["warm"])
            row |= {"warm": f"{warm:.3f}", "times didml's, warm": f"{warm / statistics.median(ours['warm']):.1f}"}
        if result is not ours:
            row["difference"] = f"{abs(result['last'] - ours['last']):.0e}"
        yield row


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--baseline", type=Path, help="a checkout of an earlier didml, to time beside this one")
    parser.add_argument("--out", type=Path, help="folder for the table")
    parser.add_argument("--child", nargs=3, help="time one package on one workload, in this process")
    options = parser.parse_args()
    if options.child:
        print(json.dumps(time_here(*options.child[:2], int(options.child[2]))))
        return
    import pandas as pd

    from validation.benchmarks.__main__ import hardware
    from validation.montecarlo import RESULTS, publish

    options.out = options.out or RESULTS
    publish(
        "cell_designs",
        options,
        "# A triple difference on a survey, and a large panel",
        f"`python -m validation.benchmarks.cell_designs` on {hardware()}. Times are processor seconds, summed over "
        "threads, from the table in memory to the event study with standard errors. Cold is a new process's imports "
        "and first run, and warm is the median of the runs after it."
        + f" “{EARLIER}” is the checkout given as `--baseline`, the last release."
        * bool(options.baseline),
        "The survey has 200,000 rows, 15 years, 50 states, 10 cohorts, 5 covariates and weights. didml clusters by "
        "state and calibrates, and moderndid does neither. The panel has 100,000 units, 10 periods, 6 cohorts and 5 "
        "covariates. Both compare with the not yet treated. The difference is between the estimates at the last event "
        "time.",
        pd.DataFrame([row for name in RACES for row in rows(name, options.baseline)]),
    )


if __name__ == "__main__":
    main()
