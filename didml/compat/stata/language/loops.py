"""The values that ``foreach`` and ``forvalues`` run through."""

import re

from didml.compat.stata.language.dataset import StataDataset
from didml.compat.stata.language.macros import Macros, written
from didml.compat.stata.language.syntax import expand, numlist, words
from didml.errors import DataError


def loop_values(command: str, text: str, macros: Macros, data: StataDataset) -> tuple[str, list[str]]:
    """The loop's local, and its text in each pass."""
    if command == "forvalues":
        if not (match := re.fullmatch(r"(\w+)\s*=(.+)", text)):
            raise DataError("forvalues takes a range, as in: forvalues i = 1/10 {.")
        return match[1], [written(value) for value in numlist(match[2], descends=False)]
    if match := re.fullmatch(r"(\w+)\s+in\b(.*)", text):
        return match[1], words(match[2])
    match = re.fullmatch(r"(\w+)\s+of\s+(\w+)(.*)", text)
    kind = match and expand(match[2], ("LOCal", "GLObal", "VARlist", "NEWlist", "NUMlist"))
    if not match or not kind:
        raise DataError("foreach takes a name, then in and a list, or of local, global, varlist or numlist.")
    name, listed = match[1], match[3].strip()
    if kind == "varlist":
        return name, data.varlist(listed)
    if kind == "numlist":
        return name, [written(value) for value in numlist(listed)]
    return name, words(listed if kind == "newlist" else macros.contents(kind, listed))
