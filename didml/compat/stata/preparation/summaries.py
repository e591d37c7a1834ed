"""Commands that leave results in ``r()``, or check the data. Each returns the new contents of ``r()``."""

import numpy as np

from didml._types import Floats
from didml.compat.stata.language.dataset import CapturableError, StataDataset, is_missing, is_text
from didml.compat.stata.language.dates import with_scale
from didml.compat.stata.language.expressions import evaluate, selected
from didml.compat.stata.language.functions import numeric
from didml.compat.stata.language.macros import written
from didml.compat.stata.language.memory import Unsupported, Value
from didml.compat.stata.language.syntax import Command, parse_options, unquote
from didml.errors import count as counted

LEVELSOF = "Local() Clean MISSing Separate()"
# Those that ``summarize, detail`` leaves in r().
_PERCENTILES = (1, 5, 10, 25, 50, 75, 90, 95, 99)
# A percentile that falls exactly between two values must be seen to, despite rounding in the summed weights.
_ROUNDING = 1e-13


def summarize(command: Command, data: StataDataset) -> dict[str, Value]:
    """``summarize [varlist] [if] [in] [weight] [, detail]``. As in Stata, the results are the last variable's."""
    options = parse_options(command.options, "Detail MEANonly Format SEParator()")
    if "." in command.body or "#" in command.body or not data.names:
        raise Unsupported("summarize takes plain variables.")
    values = data.values(variable := data.varlist(command.body or "_all")[-1])
    values = np.full(len(data), np.nan) if is_text(values) else values
    weights = np.ones(len(data)) if command.weight is None else numeric(evaluate(command.weight, data))
    rows = selected(command, data) & ~np.isnan(values) & (np.nan_to_num(weights) != 0)
    if (weights[rows] < 0).any():
        raise CapturableError("there are negative weights.", 402)
    values, weights = values[rows], weights[rows]
    total, size = (
        weights.sum(),
        weights.sum() if command.weight_kind in ("fweight", "iweight") else np.float64(len(values)),
    )
    with np.errstate(all="ignore"):
        mean = weights @ values / total
        second, third, fourth = (weights @ (values - mean) ** power / total for power in (2, 3, 4))
        variance = second * size / (size - 1)
        results = {"N": total if command.weight_kind == "fweight" else len(values), "sum_w": total, "mean": mean}
        results |= {"sum": weights @ values, "Var": variance, "sd": np.sqrt(variance)}
        results |= {"min": values.min(initial=np.inf), "max": values.max(initial=-np.inf)}
        if "detail" in options:
            results |= {"skewness": third / second**1.5, "kurtosis": fourth / second**2}
            results |= {f"p{share}": percentile(values, share, weights) for share in _PERCENTILES}
    scales = dict.fromkeys(("min", "max", "mean", *(f"p{share}" for share in _PERCENTILES)), data.scales.get(variable))
    return {
        name: with_scale(float(value), scales.get(name)) if np.isfinite(value) else np.nan
        for name, value in results.items()
    }


def percentile(values: Floats, percent: float, weights: Floats | None = None) -> float:
    """Stata's definition: the first value past that share, or the mean of two if the share ends between them."""
    if not len(values):
        return np.nan
    order = np.argsort(values)
    reached = np.arange(1.0, len(values) + 1) if weights is None else weights[order].cumsum()
    places = np.searchsorted(reached, reached[-1] * percent / 100 * np.array([1 - _ROUNDING, 1 + _ROUNDING]))
    return float(values[order[np.minimum(places, len(values) - 1)]].mean())


def count(command: Command, data: StataDataset) -> dict[str, Value]:
    """``count [if] [in]``."""
    command.refuse("weights", "options")
    return {"N": float(selected(command, data).sum())}


def levelsof(command: Command, data: StataDataset) -> dict[str, Value]:
    """``levelsof name [if] [in] [, local() clean missing separate()]``."""
    command.refuse("weights")
    options = parse_options(command.options, LEVELSOF)
    values = data.values(data.resolve(command.body))[selected(command, data)]
    values = values if "missing" in options else values[~is_missing(values)]
    form = '`"{}"\'' if is_text(values) and "clean" not in options else "{}"
    levels = [form.format(written(value)) for value in np.unique(values).tolist()]
    joined = unquote(options.get("separate", '" "')).join(levels)
    return {"levels": joined, "r": float(len(levels)), "N": float(len(values))}


def check_assertion(command: Command, data: StataDataset) -> None:
    """``assert expression [if] [in]``."""
    parse_options(command.options, "Fast Null Rc0")
    if false := (selected(command, data) & (numeric(evaluate(command.body, data)) == 0)).sum():
        raise CapturableError(f"the assertion is false in {counted(false, 'row')}.", 9)


def check_identifiers(command: Command, data: StataDataset) -> None:
    """``isid varlist``."""
    parse_options(command.options, "Missok")
    if len(np.unique(data.ranks(data.varlist(command.body)))) < len(data):
        raise CapturableError(f"{command.body} do not identify the rows uniquely.", 459)
