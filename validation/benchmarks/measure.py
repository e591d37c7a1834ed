"""Time one contestant on one workload in a process of its own, so that its peak memory is its own."""

import contextlib
import json
import resource
import statistics
import subprocess
import sys
import time
import warnings
from pathlib import Path

import psutil

from validation.benchmarks import peers
from validation.benchmarks.workloads import WORKLOADS

_STATUS = Path("/proc/self/status")


def peak_megabytes():
    # Linux carries ru_maxrss over from the parent process, but starts VmHWM afresh.
    if _STATUS.exists():
        return int(_STATUS.read_text().split("VmHWM:")[1].split()[0]) / 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def measure(contestant, name, units, repeats):
    """Median warm `seconds`, the process's peak `megabytes`, those `added` after the warm-up, and the `events`."""
    if contestant in peers.R:
        return peers.measure_in_r(contestant, WORKLOADS[name].make(units), WORKLOADS[name], repeats)
    command = [sys.executable, "-m", __name__, contestant, name, str(units), str(repeats)]
    return json.loads(subprocess.run(command, capture_output=True, check=True, text=True).stdout)


def _here(contestant, workload, units, repeats):
    contender = peers.PYTHON[contestant][0]
    contender(workload.make(min(units, 1000)), workload)()
    before = psutil.Process().memory_info().rss / 2**20
    run, seconds = contender(workload.make(units), workload), []
    for _ in range(repeats):
        start = time.perf_counter()
        events = run()
        seconds.append(time.perf_counter() - start)
    return {
        "seconds": statistics.median(seconds),
        "megabytes": peak_megabytes(),
        "added": peak_megabytes() - before,
        "events": {str(int(event)): float(value) for event, value in events.items()},
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    with contextlib.redirect_stdout(sys.stderr):
        answer = _here(sys.argv[1], WORKLOADS[sys.argv[2]], int(sys.argv[3]), int(sys.argv[4]))
    print(json.dumps(answer))
