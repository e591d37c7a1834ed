"""Put a question to R through rpy2. The code is fixed text; everything about the fit travels as data."""

import contextlib
import importlib.util
import os
import re
import shutil
import subprocess
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from importlib import metadata, resources
from typing import Any

import numpy as np
import pandas as pd

from didml.errors import DataError

_ONE_LINE = (
    "To get R and all of these at once, run this in didml's source folder: micromamba create -y -f environment.yml "
    "&& micromamba run -n didml pip install ."
)
_INSTALL_R = "Install R from https://cran.r-project.org (on Debian or Ubuntu: apt install r-base)"
_INSTALL_RPY2 = 'Install rpy2 with: pip install rpy2 (didml\'s extra "r"; for R before 4.5, "rpy2<3.6")'
_OLDER_RPY2 = (
    "rpy2 3.6 needs a recent R. Upgrade R, or outside Windows go back to rpy2 3.5: "
    'pip uninstall rpy2 rpy2-rinterface rpy2-robjects, and then pip install "rpy2<3.6"'
)


class MissingR(DataError, ImportError):
    """R, rpy2 or an R package is not installed. The message says what to install."""


@dataclass(frozen=True, eq=False)
class Question:
    """Scripts that read `data` and `options`, the last of which gives a list of tables."""

    scripts: tuple[str, ...]
    packages: tuple[str, ...]
    data: pd.DataFrame
    options: Mapping[str, Any]

    @property
    def code(self) -> str:
        return "\n".join(map(_script, self.scripts))


@dataclass(frozen=True)
class Answer:
    """What R gave, as plain data that can be recorded. Each table maps column names to lists, with None for NA."""

    tables: dict[str, dict[str, list[Any]]]
    versions: dict[str, str]
    warnings: list[str]

    def table(self, name: str) -> pd.DataFrame:
        """One table of numbers, indexed by its column `key`."""
        return pd.DataFrame(self.tables[name]).set_index("key").astype(float)


def ask(question: Question) -> Answer:
    r = _start(question.packages)
    run = r.evalr(_script("quietly"), envir=r.baseenv)
    data = {str(name): column.to_numpy(float) for name, column in question.data.items()}
    values = question.code, data, question.options, question.packages
    result = _from_r(r, run(*(_to_r(r, value) for value in values)))
    if "absent" in result:
        # conda-forge has every package but triplediff.
        one_line = "" if "triplediff" in result["absent"] else f" {_ONE_LINE}"
        raise MissingR(
            f"This cross-check needs R packages that cannot be loaded. {_install(result['absent'])}.{one_line}"
        )
    if "error" in result:
        raise DataError(f"R could not refit these data. It said: {' '.join(result['error'][0].split())}")
    versions = {name: version for name, (version,) in result["versions"].items()}
    return Answer(result["tables"] or {}, versions, [" ".join(text.split()) for text in result["warnings"]])


def why_unavailable(*packages: str) -> str | None:
    """What must be installed before these R packages can run, or None if they can."""
    try:
        ask(Question((), packages, pd.DataFrame(), {}))
    except MissingR as error:
        return str(error)
    return None


def _script(name: str) -> str:
    return (resources.files("didml.compat.crosscheck") / "scripts" / f"{name}.R").read_text(encoding="utf-8")


def _install(packages: Sequence[str]) -> str:
    listed = ", ".join(f'"{name}"' for name in packages)
    return f"In R, run install.packages(c({listed})), or set R_LIBS to the library that holds them"


def _start(packages: Sequence[str]) -> Any:
    """rpy2's low-level interface, which no conversion rules of the user's can alter."""
    steps = [] if importlib.util.find_spec("rpy2") else [_INSTALL_RPY2]
    if not _r_is_installed(ask_rpy2=not steps):
        steps.insert(0, f"{_INSTALL_R}, and put it on the PATH or set R_HOME")
    if steps:
        raise MissingR(f"The cross-check runs R through rpy2. {'. '.join([*steps, _install(packages)])}. {_ONE_LINE}")
    library_path = os.environ.get("LD_LIBRARY_PATH")
    try:
        from rpy2 import rinterface

        if not rinterface.embedded.isready():
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", ".*[Ee]nvironment variable")
                rinterface.initr()
    except Exception as error:  # A mismatch of rpy2 and R surfaces as any of several errors of the loader.
        raise MissingR(_start_failure(error)) from error
    finally:
        # Starting R puts the system's libraries first, where a later subprocess would find the wrong libpython.
        os.environ["LD_LIBRARY_PATH"] = library_path or ""
        if library_path is None:
            del os.environ["LD_LIBRARY_PATH"]
    return rinterface


def _start_failure(error: Exception) -> str:
    """Which versions failed to meet, and what to change."""
    try:
        version = metadata.version("rpy2")
    except metadata.PackageNotFoundError:
        version = "(of unknown version)"
    remedy = "Check R_HOME, and install rpy2 again so that it is built for this R"
    if not version.startswith("3.5"):
        remedy = f"Check R_HOME. {_OLDER_RPY2}"
    elif os.name == "nt":
        remedy = 'On Windows, use a recent R and pip install "rpy2>=3.6"'
    return f"rpy2 {version} could not start {_r_version()} ({error}). {remedy}."


def _r_version() -> str:
    home = os.environ.get("R_HOME")
    program = shutil.which("R", path=home and os.path.join(home, "bin"))
    with contextlib.suppress(OSError, subprocess.SubprocessError):
        said = subprocess.run([program or "R", "--version"], capture_output=True, text=True, timeout=30, check=False)
        if found := re.search(r"\d+\.\d+\.\d+", said.stdout + said.stderr):
            return f"R {found[0]}"
    return "R"


def _r_is_installed(ask_rpy2: bool) -> bool:
    if os.environ.get("R_HOME") or shutil.which("R"):
        return True
    if not (ask_rpy2 and os.name == "nt"):
        return False
    from rpy2 import situation

    return bool(situation.get_r_home())


def _to_r(r: Any, value: Any) -> Any:
    if isinstance(value, Mapping):
        items = r.ListSexpVector([_to_r(r, item) for item in value.values()])
        if value:
            items.names = r.StrSexpVector(list(value))
        return items
    if isinstance(value, np.ndarray):
        return r.FloatSexpVector.from_memoryview(np.array(value, dtype=float).data)
    if isinstance(value, bool):
        return r.BoolSexpVector([value])
    if isinstance(value, str | tuple):
        return r.StrSexpVector([value] if isinstance(value, str) else value)
    return r.FloatSexpVector([float(value)])


def _from_r(r: Any, value: Any) -> Any:
    if value is r.NULL or value.typeof == r.RTYPES.NILSXP:
        return None
    if value.typeof == r.RTYPES.VECSXP:
        return {str(name): _from_r(r, item) for name, item in zip(value.names, value, strict=True)}
    if value.typeof == r.RTYPES.STRSXP:
        return [str(item) for item in value]
    return [number if np.isfinite(number) else None for number in map(float, r.baseenv["as.numeric"](value))]
