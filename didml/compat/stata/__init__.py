"""Stata's DiD commands and the data preparation around them, run by didml's estimators."""

import os
from pathlib import Path
from typing import Any

from didml.compat.stata.interpreter import Interpreter
from didml.compat.stata.result import DoFileError, StataResult
from didml.errors import DataError

__all__ = ["DoFileError", "StataResult", "run_do_file", "stata"]


def stata(commands: str, data: Any = None) -> StataResult:
    """Run ``csdid``, ``drdid``, ``did_imputation`` and the other DiD commands with Stata's syntax, defaults and names.

    The conventions are those of csdid 1.82 and drdid 1.91. The commands are only data: they cannot run Python or
    a shell command.

    Parameters
    ----------
    commands : str
        The text of a do-file. The DiD commands and ordinary data preparation run. Other lines are skipped and
        listed in the notes, and what they would have changed is unknown from there on.
    data : table or path, optional
        The data in memory at the start: a pandas, polars or Arrow table, or a file. It is never changed.

    Returns
    -------
    StataResult
        It prints as Stata would. ``table()`` holds the last coefficients, and ``call`` the nearest native call.

    Raises
    ------
    DataError
        With the line number, for bad input, and at the end if an estimation was left out because it needs something
        unknown. The error's ``result`` holds all the tables that ran.

    Examples
    --------
    >>> import didml
    >>> data = didml.simulate.staggered(500, seed=1)
    >>> result = didml.stata("csdid y x1, ivar(unit) time(time) gvar(cohort) \\n estat group", data)
    >>> result.table().index.tolist()
    ['GAverage', 'G2', 'G3', 'G4']
    """
    if not isinstance(commands, str):
        raise DataError(f"commands must be the text of a do-file, not {type(commands).__name__}.")
    try:
        return Interpreter(data).run(commands)
    except DoFileError as error:
        if not error.result.outputs:
            raise
        raise DoFileError(f"{error}\nThis error's `result` holds the tables that ran.", error.result) from None


def run_do_file(path: str | os.PathLike[str]) -> StataResult:
    """Run a do-file as `stata` runs its text.

    Parameters
    ----------
    path : str or path
        The do-file. ``use`` looks for data in the working directory, and then in the do-file's folder.

    Returns
    -------
    StataResult
        The same as from `stata`.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     _ = pathlib.Path(folder, "panel.csv").write_text("id,y\\n1,2\\n2,5\\n")
    ...     _ = pathlib.Path(folder, "prepare.do").write_text("import delimited panel.csv\\nkeep if y > 2")
    ...     run_do_file(pathlib.Path(folder, "prepare.do")).data.shape
    (1, 2)
    """
    path = Path(path)
    try:
        raw = path.read_bytes()
    except OSError as error:
        raise DataError(f"The do-file {path} cannot be read: {error.strerror}.") from None
    try:
        text = raw.decode("utf-16" if raw[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8")
    except UnicodeDecodeError:
        # Stata 13 and earlier saved in the system's code page.
        text = raw.decode("cp1252", errors="replace")
    return Interpreter(folder=path.parent).run(text)
