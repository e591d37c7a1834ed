"""Commands that turn a variable's values into others: codes, text, numbers and indicators."""

import re
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from didml._types import Floats, Mask
from didml.compat.stata.language.dataset import CapturableError, StataDataset, Values, is_missing, is_text
from didml.compat.stata.language.expressions import selected
from didml.compat.stata.language.functions import call, in_general_format, real
from didml.compat.stata.language.memory import Unknown, entry
from didml.compat.stata.language.syntax import (
    QUOTED,
    Command,
    integer,
    number,
    numlist,
    parse_options,
    required,
    tokens,
    unquote,
    words,
)
from didml.compat.stata.preparation.summaries import percentile
from didml.compat.stata.preparation.variables import add, change, some_variables
from didml.errors import DataError, Notes, examples

GENERATES = re.compile(r",.*\bg(e(n(e(r(a(te?)?)?)?)?)?)?\s*\(")
# The most variables that ``tabulate, generate()`` creates, as each is a dense column.
_MOST_INDICATORS = 3_000


def recode(command: Command, data: StataDataset) -> StataDataset:
    """``recode varlist (rule) ... [if] [in] [, generate() prefix() copyrest]``. The first rule that fits decides."""
    command.refuse("weights")
    options = parse_options(command.options, "GENerate() PREfix() COPYrest Label() Test")
    body = re.sub(QUOTED, "", command.body)
    rules = [token[1:-1] for token in tokens(body) if token.startswith("(")]
    listed, _, rest = body.partition("(" if rules else " ")
    rules = rules or [match[0] for match in re.finditer(r"[^=]+=\s*\S+", rest)]
    names, rows = some_variables(Command(listed), data), selected(command, data)
    if not rules:
        raise DataError("recode needs rules, as in: recode g (. = 0) (1/3 = 1).")
    for name, new in zip(names, _new_names(names, options), strict=True):
        old = data.numbers(name)
        values, free = np.where(rows | (new is None) | ("copyrest" in options), old, np.nan), rows.copy()
        ends = {"min": np.nanmin(old[rows], initial=np.inf), "max": np.nanmax(old[rows], initial=-np.inf)}
        for rule in rules:
            sources, _, target = rule.partition("=")
            fits = free & _fitting(sources, old, ends)
            values[fits], free = _element(target.strip(), ends), free & ~fits
        if new is not None:
            data = add(data, new, old, data.storage(name))
        data = change(data, new or name, values, data.scales.get(name))
    return data


def _fitting(sources: str, values: Floats, ends: Mapping[str, float]) -> Mask:
    fits, ordered = np.zeros(len(values), bool), np.nan_to_num(values, nan=np.inf)
    for source in re.sub(r"\s*(/|\bthru\b)\s*", "/", sources).replace(",", " ").split():
        if source in ("else", "*"):
            fits[:] = True
        elif re.fullmatch(r"(non)?miss?(ing)?|nonm", source):
            fits |= np.isnan(values) != source.startswith("non")
        else:
            limits = np.nan_to_num([_element(end, ends) for end in source.split("/", 1)], nan=np.inf, posinf=np.inf)
            fits |= (ordered >= limits[0]) & (ordered <= limits[-1])
    return fits


def _element(text: str, ends: Mapping[str, float]) -> float:
    if text not in (".", *ends) and np.isnan(real(text)):
        raise DataError(f"{text!r} cannot stand in a rule. Use numbers, ., min, max, missing, nonmissing or else.")
    return ends.get(text, real(text))


def _new_names(names: list[str], options: Mapping[str, str]) -> list[str | None]:
    """For each variable the new one that takes the result, or None if it is changed in place."""
    if "generate" not in options:
        return [options["prefix"] + name if "prefix" in options else None for name in names]
    if len(options["generate"].split()) != len(names):
        raise DataError("generate() needs one new name for each variable.")
    return [*options["generate"].split()]


def encode(command: Command, data: StataDataset) -> StataDataset:
    """``encode name [if] [in], generate() [label()]``: the label's codes, then the next ones in alphabetical order."""
    command.refuse("weights")
    options = parse_options(command.options, "Generate() Label()")
    name, new = data.resolve(command.body), required(options, "generate")
    if not is_text(values := data.values(name)):
        raise CapturableError(f"encode needs text, but {name} holds numbers.", 107)
    rows, label = selected(command, data) & ~is_missing(values), options.get("label", new)
    if isinstance(unknown := entry(data.memory.labels, label), Unknown):
        raise unknown.error(f"the value label {label}")
    codes = dict(data.value_labels.get(label, {}))
    unseen = sorted(set(values[rows]) - set(codes))
    codes |= {text: code for code, text in enumerate(unseen, int(max([0, *codes.values()])) + 1)}
    data = add(data, new, np.where(rows, pd.Series(values).map(codes).to_numpy(float), np.nan), "long")
    return replace(data, value_labels={**data.value_labels, label: codes})


def label(text: str, data: StataDataset) -> StataDataset:
    """``label variable``, which titles may quote, and ``label define``, which ``encode`` follows."""
    if match := re.fullmatch(r"var\w*\s+(\w+)\s*(.*)", text):
        return replace(data, labels={**data.labels, match[1]: unquote(match[2])})
    if match := re.fullmatch(rf"de\w*\s+(\w+)((?:{QUOTED}|[^,\"])*)(.*)", text):
        listed = words(match[2])
        codes = {name: real(code) for code, name in zip(listed[::2], listed[1::2], strict=False) if code[:1] != "."}
        earlier = {} if "replace" in match[3] else data.value_labels.get(match[1], {})
        kept = {name: code for name, code in earlier.items() if code not in codes.values()}
        if np.isnan(list(codes.values())).any():
            raise DataError('label define takes codes and their texts, as in: label define sex 0 "male" 1 "female".')
        return replace(data, value_labels={**data.value_labels, match[1]: kept | codes})
    if match := re.fullmatch(r"drop\s+(.*)", text):
        left = {name: codes for name, codes in data.value_labels.items() if not {name, "_all"} & set(match[1].split())}
        return replace(data, value_labels=left)
    return data


def destring(command: Command, data: StataDataset, notes: Notes) -> StataDataset:
    """``destring [varlist], generate() | replace [force ignore() dpcomma float]``."""
    options = _conversion(command, "Ignore() dpcomma float")
    ignored = str.maketrans("", "", "".join(words(options.get("ignore", ""))))
    names = data.varlist(command.body or "_all")
    for name, new in zip(names, _new_names(names, options), strict=True):
        values = data.values(name)
        if is_text(values):
            texts = [text.translate(ignored).strip() for text in values]
            texts = [text.replace(",", ".") for text in texts] if "dpcomma" in options else texts
            values = np.array([real(text) for text in texts], float)
            others = {text for text, value in zip(texts, values, strict=True) if np.isnan(value)} - {"", "."}
            if others:
                outcome = "they are missing" if "force" in options else "it stays text, as in Stata"
                notes.warn(
                    f"destring found values in {name} that are no numbers ({examples(sorted(others))}): {outcome}."
                )
                if "force" not in options:
                    continue
        elif new is None:
            continue
        data = _converted(data, name, new, values, "float" if "float" in options else "double")
    return data


def tostring(command: Command, data: StataDataset) -> StataDataset:
    """``tostring varlist, generate() | replace``, in its default format ``%12.0g``."""
    options, names = _conversion(command, ""), some_variables(command, data)
    for name, new in zip(names, _new_names(names, options), strict=True):
        if not is_text(values := data.values(name)):
            texts = np.array([in_general_format(value, 12) for value in values.tolist()], object)
            if "force" not in options and not np.array_equal(call("real", [texts]), values, equal_nan=True):
                raise DataError(f"{name} would lose digits as text. Add the option force.")
            data = _converted(data, name, new, texts, "str")
    return data


def _conversion(command: Command, further_options: str) -> dict[str, str]:
    command.refuse("if", "in", "weights")
    options = parse_options(command.options, f"Generate() replace force {further_options}")
    if ("generate" in options) == ("replace" in options):
        raise DataError("exactly one of the options generate() and replace is needed.")
    return options


def _converted(data: StataDataset, name: str, new: str | None, values: Values, storage: str) -> StataDataset:
    return data.with_variable(name, values, storage) if new is None else add(data, new, values, storage)


def tabulate(command: Command, data: StataDataset) -> StataDataset:
    """``tabulate name [if] [in], generate(stub)``: an indicator for each value, missing where the variable is."""
    options = parse_options(command.options, "Generate() Missing NOLabel NOFreq")
    name = data.resolve(command.body)
    rows = selected(command, data) & (~is_missing(data.values(name)) | ("missing" in options))
    ranks = data.ranks([name])
    if len(levels := np.unique(ranks[rows])) > _MOST_INDICATORS:
        raise DataError(f"{name} has {len(levels):,} values, and the limit is {_MOST_INDICATORS:,}. Write i.{name}.")
    for place, level in enumerate(levels, 1):
        data = add(data, f"{required(options, 'generate')}{place}", np.where(rows, ranks == level, np.nan), "byte")
    data.memory.returned["r"] = {"N": float(rows.sum()), "r": float(len(levels))}
    return data


def xtile(command: Command, data: StataDataset) -> StataDataset:
    """``xtile new = name [if] [in] [, nquantiles()]``."""
    command.refuse("weights")
    size = integer("nquantiles", parse_options(command.options, "Nquantiles()").get("nquantiles", "2"), 2, 1000)
    new, _, word = command.body.partition("=")
    values = data.numbers(data.resolve(word.strip()))
    rows = selected(command, data) & ~np.isnan(values)
    cuts = [percentile(values[rows], 100 * place / size) for place in range(1, size)]
    return add(data, new.strip(), np.where(rows, 1 + np.searchsorted(cuts, values), np.nan), "int")


def recode_missing(command: Command, data: StataDataset, encodes: bool) -> StataDataset:
    """``mvencode varlist, mv(#)`` gives missing values a number, and ``mvdecode varlist, mv(numlist)`` undoes it."""
    command.refuse("weights")
    options, rows = parse_options(command.options, "mv() Override"), selected(command, data)
    codes = [number("mv", required(options, "mv"), -1e300, 1e300)] if encodes else numlist(required(options, "mv"))
    for name in some_variables(command, data):
        if not is_text(values := data.values(name)):
            coded = rows & np.isin(values, codes)
            if encodes and coded.any() and "override" not in options:
                raise CapturableError(f"{name} already holds {options['mv']}. Add the option override.", 9)
            recoded = (
                np.where(rows & np.isnan(values), codes[0], values) if encodes else np.where(coded, np.nan, values)
            )
            data = change(data, name, recoded, data.scales.get(name))
    return data
