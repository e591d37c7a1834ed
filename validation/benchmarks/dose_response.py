"""The time and memory of a dose-response curve as the panel grows, beside moderndid."""

import argparse
import tracemalloc
import warnings
from functools import partial
from importlib.metadata import version
from pathlib import Path

import numpy as np
import pandas as pd

import didml
from validation import montecarlo as mc
from validation.benchmarks.further_effects import least_seconds
from validation.dose_response import large_panel

PERIODS, SIZES = 10, (20_000, 80_000, 320_000)


def ours(data):
    fit = didml.dose_response("y ~ 1", data, **mc.PANEL, dose="dose")
    fit.response("slope").tidy()
    return fit.response().tidy(), fit.response().overall.estimate


def theirs(data):
    import moderndid

    return moderndid.cont_did(data, yname="y", tname="time", idname="unit", gname="cohort", dname="dose")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=mc.RESULTS, help="folder for the table")
    options, rows = parser.parse_args(), []
    warnings.simplefilter("ignore")
    for units in SIZES:
        data = large_panel(np.random.default_rng(0), units, PERIODS)
        seconds, (_, overall) = least_seconds(partial(ours, data), 3 if units == SIZES[0] else 1)
        tracemalloc.start()
        ours(data)
        rows.append({"units": f"{units:,}", "seconds": seconds, "peak MB": tracemalloc.get_traced_memory()[1] >> 20})
        tracemalloc.stop()
        if units == SIZES[0]:
            peer_seconds, peer = least_seconds(partial(theirs, data), 2)
            comparison = (
                f"At {units:,} units, moderndid {version('moderndid')} takes {peer_seconds:.2f} seconds with its "
                f"defaults, or {peer_seconds / seconds:.1f} times as long. The overall effects differ by "
                f"{abs(overall - peer.overall_att):.0e}."
            )
    mc.publish(
        "dose_response_speed",
        options,
        "# Speed of dose-response curves",
        "`python -m validation.benchmarks.dose_response`",
        f"A cubic in {PERIODS} periods and {PERIODS - 2} cohorts: the fit, and the effect and slope curves with their "
        "bands. Processor seconds on one thread, and the memory that the fit allocates.",
        pd.DataFrame(rows),
        comparison,
    )


if __name__ == "__main__":
    main()
