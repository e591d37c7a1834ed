"""Progress bars for work that can take more than a few seconds."""

import sys
from typing import Any


def progress_bar(total: int, unit: str, progress: bool | str, title: str | None = None) -> Any:
    """A bar on standard error. With "auto" it appears after a second, on a terminal or in a notebook."""
    from tqdm import tqdm

    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    shown = watched if progress == "auto" else progress
    return tqdm(desc=title, total=total, unit=unit, disable=not shown, delay=int(progress == "auto"), leave=False)
