"""The memory that is left under a job's or a process's limits, and refusals before the work."""

import subprocess
import sys

import pytest

import didml
from didml.data import limits
from didml.estimators.cellwise import estimator as cellwise

from ..contract.estimators import PLAIN, each

GIGABYTE = 2**30


@pytest.mark.parametrize(
    ("membership", "files"),
    [
        ("0::/slurm/job_7/step_0\n", {"slurm/job_7/memory.max": GIGABYTE, "slurm/job_7/step_0/memory.max": "max"}),
        ("5:cpu:/other\n4:memory:/slurm/job_7/step_0\n", {"memory/slurm/job_7/memory.limit_in_bytes": GIGABYTE}),
        ("0::/not/mounted/here\n", {"memory.max": GIGABYTE}),
    ],
)
def test_the_limit_of_an_enclosing_control_group(membership, files, tmp_path, monkeypatch):
    for name, text in (files | {"cgroup": membership}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n" if name != "cgroup" else text)
    monkeypatch.setattr(limits, "_CGROUPS", tmp_path)
    monkeypatch.setattr(limits, "_MEMBERSHIP", tmp_path / "cgroup")
    assert limits._cgroup_limits(tmp_path / "cgroup", tmp_path) == (GIGABYTE,)
    assert limits.memory_limit() < GIGABYTE


@pytest.mark.skipif(sys.platform != "linux", reason="needs RLIMIT_AS")
def test_a_limit_on_the_address_space():
    script = """
import resource, numpy as np, pandas as pd, psutil, didml
unit, time = np.divmod(np.arange(3000 * 200), 200)
data = pd.DataFrame({"u": unit, "t": time + 1, "g": np.r_[0, 50:200][unit % 151], "y": np.sin(unit * time)})
resource.setrlimit(resource.RLIMIT_AS, (psutil.Process().memory_info().vms + 2**29,) * 2)
didml.att_gt("y ~ 1", data, unit="u", time="t", cohort="g")
"""
    error = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stderr
    assert "DataError: The influence functions of 30,000 cells and 3,000 units would need 0.72 GB" in error


@each(lambda estimator: estimator.cells)
def test_working_arrays_that_would_not_fit_are_refused_before_any_cell(estimator, monkeypatch):
    monkeypatch.setattr(cellwise, "score_cells", None)
    monkeypatch.setattr(limits, "_ALWAYS_FITS", 0)
    monkeypatch.setattr(limits, "memory_limit", lambda: 35_000 if estimator.panel else 50_000)
    estimator.refuses("Estimating 6 cells of up to .* rows would need", estimator.data())


def test_a_failed_allocation_is_explained(monkeypatch):
    def fail(*arguments):
        raise MemoryError

    monkeypatch.setattr(cellwise, "score_cells", fail)
    with pytest.raises(didml.DataError, match=r"memory ran out.*ulimit"):
        PLAIN.call(PLAIN.data())
