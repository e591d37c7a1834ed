"""Translate the arguments that the R packages share."""

import functools
import inspect
import numbers
from collections.abc import Callable, Mapping
from typing import Any, ParamSpec, TypeVar

from didml.data.formula.terms import split_formula
from didml.errors import DataError, check_choice, check_whole, suggestion
from didml.options import UnknownArgument

CONTROLS = {"nevertreated": "never", "notyettreated": "notyet"}
METHODS = ("dr", "ipw", "reg")
BASES = ("varying", "universal")
# The arguments of did before version 2.
_RENAMED = {"first_treat_name": "gname", "estMethod": "est_method", "printdetails": "print_details"}
_RENAMED |= {"outcome": "yname", "formla": "yname", "w": "weightsname", "mine": "min_e", "maxe": "max_e"}
_RENAMED |= {"mpobj": "object"}
_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")
# did's default number of bootstrap draws.
DID_DRAWS = 1000


def names_checked(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Answer an unknown keyword with its present name, or else the nearest one."""
    known = list(inspect.signature(function).parameters)

    @functools.wraps(function)
    def checked(*arguments: _Arguments.args, **options: _Arguments.kwargs) -> _Result:
        for name in options.keys() - set(known):
            plain = name.replace(".", "_")
            hint = f"Write {plain}=: a dot becomes an underscore." if plain in known else suggestion(plain, known)
            if _RENAMED.get(plain) in known:
                hint = f"That is its name in old versions of did. Write {_RENAMED[plain]}= instead."
            raise UnknownArgument(f"{function.__name__}() got an unexpected keyword argument {name!r}. {hint}")
        return function(*arguments, **options)

    return checked


def translate(argument: str, value: Any, names: Mapping[str, str]) -> str:
    """The native name of one of R's choices."""
    check_choice(argument, value, names)
    return names[value]


def check_flags(**flags: object) -> None:
    """Refuse anything but True and False, as the text "FALSE" would count as true."""
    for argument, value in flags.items():
        if not isinstance(value, numbers.Integral | bool) or value not in (0, 1):
            raise DataError(f"{argument}={value!r} must be True or False.")


def check_required(**arguments: object) -> None:
    """Refuse the absence of arguments that R's order puts after optional ones."""
    if absent := [name for name, value in arguments.items() if value is None]:
        raise DataError(f"{'= and '.join(absent)}= must be given.")


def outcome_of(yname: str) -> str:
    """The column as a formula names it."""
    if not isinstance(yname, str):
        raise DataError(f"yname= takes the name of one column, not {type(yname).__name__}.")
    return yname if yname.replace(".", "_").isidentifier() else f"`{yname}`"


def formula_of(yname: str, xformla: str | None) -> str:
    left, right = split_formula(xformla) if isinstance(xformla, str) else (None, "1")
    if xformla is not None and (left is None or left.strip() or not right.strip()):
        raise DataError(f"xformla={xformla!r} must be text such as '~ x1 + x2', or None.")
    return f"{outcome_of(yname)} ~ {right.strip()}"


def unit_of(idname: str | None, panel: bool) -> str | None:
    if panel and idname is None:
        raise DataError("idname= must name the units of a panel. For repeated cross-sections, pass panel=False.")
    return idname if panel else None


def level_of(argument: str, alpha: float) -> float:
    if not isinstance(alpha, numbers.Real) or not 0 < alpha < 1:
        raise DataError(f"{argument}={alpha!r} must lie between 0 and 1, such as 0.05.")
    return round(1 - float(alpha), 12)


def draws_of(argument: str, draws: Any, wanted: bool) -> int:
    if not wanted:
        return 0
    draws = int(draws) if isinstance(draws, float) and draws.is_integer() else draws
    check_whole(argument, draws, 2)
    return draws


def jobs_of(parallel: bool, cores: int) -> int:
    """R's default of one core is not a request, and the number of workers changes no result."""
    check_whole("cores", cores, 1)
    return cores if parallel else -1


def cluster_of(argument: str, names: Any, unit: str | None) -> str | None:
    """The one cluster column besides the unit, by which a panel is clustered anyway."""
    listed = [] if names is None else list(names) if isinstance(names, list | tuple) else [names]
    others = [name for name in listed if name != unit]
    if len(others) > 1:
        raise DataError(f"{argument}={names!r} names more than one column besides the unit. Cluster by one of them.")
    return others[0] if others else None
