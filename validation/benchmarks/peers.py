"""Each contestant's way to a workload's event study. Peers run as black boxes, and only where installed.

A contestant takes the data and the workload, and returns a function to time. That returns the event study's
estimates by event time.
"""

import importlib.metadata
import json
import shutil
import subprocess
import tempfile
from pathlib import Path

from validation.benchmarks.workloads import covariates


def _r_options(data, workload):
    control = "nevertreated" if workload.options.get("control") == "never" else "notyettreated"
    columns = {"yname": "y", "tname": "time", "idname": "unit", "gname": "cohort"}
    return columns | {"xformla": "~ " + " + ".join(covariates(data)), "control_group": control}


def didml_itself(data, workload):
    return lambda: workload.run(data)[1].set_index("event")["estimate"].to_dict()


def diff_diff(data, workload):
    from diff_diff import CallawaySantAnna

    control = "never_treated" if workload.options.get("control") == "never" else "not_yet_treated"
    draws = workload.options.get("bootstrap", 0)
    model = CallawaySantAnna(control, base_period="universal", n_bootstrap=draws, pscore_trim=1e-9, seed=0)

    def run():
        result = model.fit(data, "y", "unit", "time", "cohort", covariates(data), aggregate="event_study")
        return {event: row["effect"] for event, row in result.event_study_effects.items()}

    return run


def csdid(data, workload):
    from csdid.att_gt import ATTgt

    draws, options = workload.options.get("bootstrap", 0), _r_options(data, workload)
    options["xformla"] = "y " + options["xformla"]

    def run():
        model = ATTgt(data=data, biters=draws or 1000, **options).fit(base_period="universal", bstrap=bool(draws))
        result = model.aggte("dynamic", bstrap=bool(draws)).atte
        return dict(zip(result["egt"], result["att_egt"], strict=True))

    return run


def moderndid(data, workload):
    import moderndid as peer
    import polars

    table, options, draws = polars.from_pandas(data), _r_options(data, workload), workload.options.get("bootstrap", 0)

    def effects():
        fit = peer.att_gt(
            table, base_period="universal", boot=bool(draws), biters=draws or 1000, cband=bool(draws), **options
        )
        result = peer.aggte(fit, type="dynamic")
        return dict(zip(result.event_times, result.att_by_event, strict=True))

    def triple():
        result = peer.agg_ddd(peer.ddd(table, pname="eligible", **options), type="eventstudy", boot=False, cband=False)
        return dict(zip(result.egt, result.att_egt, strict=True))

    def learned():
        peer.didml(table, boot=False, compute_drdid_benchmark=False, random_state=0, **options)
        return {}

    return {"att_gt": effects, "ddd": triple, "mldid": learned}[workload.estimator]


PYTHON = {
    "didml": (didml_itself, {"att_gt", "ddd", "mldid"}),
    "diff-diff": (diff_diff, {"att_gt"}),
    "csdid": (csdid, {"att_gt"}),
    "moderndid": (moderndid, {"att_gt", "ddd", "mldid"}),
}
R = {"did": {"att_gt"}, "triplediff": {"ddd"}}
_R_SCRIPT = """
given <- jsonlite::fromJSON(commandArgs(TRUE)[1])
options <- c(given$options, list(data = as.data.frame(data.table::fread(given$data)), base_period = "universal"))
options$xformla <- as.formula(options$xformla)
drawn <- given$draws > 0
run <- function() if (given$package == "did") {
  fit <- do.call(did::att_gt, c(options, list(bstrap = drawn, cband = drawn, biters = max(given$draws, 1))))
  did::aggte(fit, "dynamic")
} else {
  triplediff::agg_ddd(do.call(triplediff::ddd, c(options, list(pname = "eligible"))), "eventstudy")$aggte_ddd
}
invisible(loadNamespace(given$package))
seconds <- c()
for (i in seq_len(given$repeats)) seconds[i] <- system.time(result <- run())[["elapsed"]]
status <- if (file.exists("/proc/self/status")) grep("VmHWM", readLines("/proc/self/status"), value = TRUE) else ""
answer <- list(seconds = median(seconds), megabytes = as.numeric(gsub("[^0-9]", "", status)) / 1024,
               events = as.list(setNames(result$att.egt, result$egt)))
jsonlite::write_json(answer, given$out, auto_unbox = TRUE, digits = NA, na = "null")
"""


def version(package):
    """The installed version of a Python or R contestant, or "" if it is absent."""
    if package in PYTHON:
        try:
            return importlib.metadata.version(package)
        except importlib.metadata.PackageNotFoundError:
            return ""
    if not shutil.which("Rscript"):
        return ""
    command = ["Rscript", "-e", "cat(format(packageVersion(commandArgs(TRUE))))", package]
    asked = subprocess.run(command, capture_output=True, text=True)
    return asked.stdout if asked.returncode == 0 else ""


def measure_in_r(package, data, workload, repeats):
    with tempfile.TemporaryDirectory() as folder:
        script, table, given, out = (Path(folder, name) for name in ("run.R", "data.csv", "given.json", "out.json"))
        script.write_text(_R_SCRIPT)
        data.to_csv(table, index=False)
        settings = {"package": package, "repeats": repeats, "draws": workload.options.get("bootstrap", 0)}
        given.write_text(
            json.dumps(settings | {"options": _r_options(data, workload), "data": str(table), "out": str(out)})
        )
        subprocess.run(["Rscript", script, given], capture_output=True, check=True)
        return json.loads(out.read_text())
