"""The outcome of a cross-check, and the rule that decides each row."""

import html
import textwrap
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from didml._types import Floats
from didml.compat.asymptotic import split_advice
from didml.compat.crosscheck.bridge import Answer, Question
from didml.errors import Notes, count
from didml.inference.estimates import Estimates
from didml.report.text import as_strings
from didml.results import parts
from didml.results.result import Result

NUMBERS = ("estimate", "std_error")
_WIDTH = 100
_MAX_ROWS = 60
_MAX_WARNINGS = 5
_FAILED = ("differs", "unchecked")
_BOOTSTRAP = "The fit has bootstrap standard errors, which are random. Its analytic ones are compared."
_SAME_ROWS = "R received the rows that the fit kept, with the formula's terms already evaluated."


@dataclass(frozen=True)
class Limits:
    """How far an estimate and a standard error may lie from R's, in standard errors, and the same in words."""

    estimate: float
    std_error: float
    text: str

    @classmethod
    def exact(cls, limit: float) -> "Limits":
        return cls(limit, limit, f"Estimates and standard errors must equal R's to {limit:g} of a standard error.")


@dataclass(frozen=True, eq=False, repr=False)
class CrossCheck:
    """A fit beside R's fit of the same rows.

    Attributes
    ----------
    table : DataFrame
        One row for each cell and aggregate. `estimate` and `std_error` are didml's, and `r_estimate` and
        `r_std_error` are R's. Where known differences apply, `reason` names them, and `adjusted_estimate` and
        `adjusted_std_error` are what R gives without them. `estimate_gap` and `std_error_gap` are the distances
        from R's numbers, adjusted where they are, in standard errors. `status` is "agrees", "explained" (agrees
        once adjusted), "differs", or "unchecked" (R has no number).
    versions : dict
        Of R and of the packages that ran.
    code, data, options
        The R code that ran, and the data frame and the list that it was given under those two names.
    differences : dict
        The explanation of each known difference that applies.
    notes : tuple of str
        How the comparison was made, and R's warnings.
    catts : DataFrame or None
        For a forest, each treated unit's CATT and standard error beside grf's.
    """

    title: str
    table: pd.DataFrame
    versions: dict[str, str]
    code: str
    data: pd.DataFrame
    options: dict[str, Any]
    differences: dict[str, str]
    notes: tuple[str, ...]
    catts: pd.DataFrame | None = None

    @property
    def ok(self) -> bool:
        """Whether R confirms every row."""
        return not self.table["status"].isin(_FAILED).any()

    def summary(self) -> str:
        """The verdict, the numbers side by side, and every known difference in words.

        Returns
        -------
        str

        Examples
        --------
        >>> import contextlib, didml
        >>> fit = didml.att_gt("y ~ x1", didml.simulate.staggered(500), unit="unit", time="time", cohort="cohort")
        >>> with contextlib.suppress(ImportError):  # Without R there is nothing to compare with.
        ...     assert didml.crosscheck(fit).summary().startswith("Cross-check passed")
        """
        table = self.table
        tally = ", ".join(f"{status} {number:,}" for status, number in table["status"].value_counts().items())
        gaps = [f"{table[f'{name}_gap'].max():.2g}" for name in NUMBERS]
        heading = [
            f"Cross-check {'passed' if self.ok else 'FAILED'}: {self.title}",
            f"Versions:     {', '.join(f'{name} {version}' for name, version in self.versions.items())}",
            f"Rows:         {tally}",
            f"Largest gaps: {gaps[0]} in an estimate and {gaps[1]} in a standard error, in standard errors",
        ]
        remarks = [f"Known difference ({name}): {text}" for name, text in self.differences.items()]
        remarks += [f"Note: {note}" for note in self.notes]
        wrapped = [textwrap.fill(text, _WIDTH, subsequent_indent="  ") for text in remarks]
        return "\n\n".join("\n".join(lines) for lines in (heading, self._shown_rows(), wrapped))

    def _shown_rows(self) -> list[str]:
        table = self.table.drop(columns=[f"{name}_gap" for name in NUMBERS])
        empty = [name for name in table if name.startswith("adjusted") and table[name].isna().all()]
        table = table.drop(columns=empty + ([] if table["reason"].any() else ["reason"]))
        urgency = np.where(table["status"].isin(_FAILED), 0, np.where(table["status"] == "explained", 1, 2))
        shown = table.iloc[np.sort(np.argsort(urgency, kind="stable")[:_MAX_ROWS])]
        lines = [line.rstrip() for line in as_strings(shown).to_string(index=False).split("\n")]
        return lines + ([f"... and {count(more, 'row')} more in .table"] if (more := len(table) - len(shown)) else [])

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(self.summary())}</pre>"


def _few_clusters(fit: Result) -> tuple[str, ...]:
    """Warn if agreement with R says little about the uncertainty that should be reported."""
    notes = Notes()
    if parts.estimates(fit).calibrated:
        notes.warn(
            "The fit's inference is calibrated, which R cannot do, so its asymptotic standard errors are compared. "
            f"Report the calibrated ones, from {fit.call}"
        )
    elif advice := split_advice(fit.notes, fit.call)[1]:
        notes.warn(advice)
    return notes.publish()


def asymptotic_errors(estimates: Estimates) -> Floats:
    """The standard errors that R can confirm: neither bootstrapped nor calibrated."""
    return estimates.with_sampling(bootstrap=0, inference="asymptotic").std_errors


def numbers_of(kind: str, terms: list[str], estimates: Estimates, keys: list[str]) -> pd.DataFrame:
    """Estimates with their analytic standard errors, under the keys that the R code gives them."""
    errors = asymptotic_errors(estimates)
    return pd.DataFrame({"kind": kind, "term": terms, "estimate": estimates.values, "std_error": errors}, keys)


def judge(
    ours: pd.DataFrame, theirs: pd.DataFrame, limits: Limits, outcome: Floats, adjusted: pd.DataFrame | None = None
) -> pd.DataFrame:
    """The table of a cross-check, from tables that share their index.

    Parameters
    ----------
    ours
        `kind`, `term` and the `NUMBERS`.
    outcome
        Sets the scale below which differences are rounding noise.
    adjusted
        The `NUMBERS` without the known differences, a `reason`, and for each number whether one touches it, in
        `adjust_estimate` and `adjust_std_error`. Such a number must equal the adjusted one as closely as any
        other must equal R's, so a known difference excuses exactly its own size.
    """
    table, floor = ours[["kind", "term"]].copy(), 1e-6 * float(outcome.std()) or 1.0
    expected = theirs.reindex(ours.index)[list(NUMBERS)]
    plain = _gaps(ours, expected, floor)
    for name in NUMBERS:
        table[name], table[f"r_{name}"] = ours[name], expected[name]
    table["r_std_error"] = table["r_std_error"].replace(0, np.nan)
    for name in NUMBERS:
        table[f"adjusted_{name}"] = np.nan
        if adjusted is not None:
            table[f"adjusted_{name}"] = adjusted[name].where(adjusted[f"adjust_{name}"])
            expected[name] = adjusted[name].where(adjusted[f"adjust_{name}"], expected[name])
    gaps, bounds = _gaps(ours, expected, floor), [limits.estimate, limits.std_error]
    absent = ours["estimate"].isna() & expected["estimate"].isna()
    within = (gaps <= bounds).all(axis=1) | absent
    unadjusted = (plain <= bounds).all(axis=1) | (ours["estimate"].isna() & table["r_estimate"].isna())
    table[[f"{name}_gap" for name in NUMBERS]] = gaps
    table["status"] = np.select(
        [within & unadjusted, within, expected["estimate"].isna()], ["agrees", "explained", "unchecked"], "differs"
    )
    table["reason"] = "" if adjusted is None else adjusted["reason"].where(table["status"] != "agrees", "")
    return table.reset_index(drop=True)


def _gaps(ours: pd.DataFrame, theirs: pd.DataFrame, floor: float) -> pd.DataFrame:
    """Distances in units of the larger standard error. A base period's zero row has none on either side."""
    errors = ours["std_error"].fillna(0), theirs["std_error"].fillna(0)
    scale = np.maximum(np.maximum(*errors), floor)
    estimate = (ours["estimate"] - theirs["estimate"]).abs() / scale
    return pd.DataFrame({"estimate": estimate, "std_error": ((errors[0] - errors[1]).abs() / scale) + 0 * estimate})


def report_on(
    fit: Result,
    peer: str,
    table: pd.DataFrame,
    question: Question,
    answer: Answer,
    notes: list[str],
    differences: Mapping[str, str] | None = None,
) -> CrossCheck:
    """The result, with R's warnings and the notes that every check shares."""
    said = [f"R warned: {text}" for text in answer.warnings[:_MAX_WARNINGS]]
    if more := len(answer.warnings) - len(said):
        said.append(f"R gave {count(more, 'more warning')}.")
    notes = [*notes, _SAME_ROWS, *([_BOOTSTRAP] if parts.spec(fit).bootstrap else [])]
    notes += _few_clusters(fit)
    title = f"{parts.about(fit).name}, against R's {peer}"
    given = question.code, question.data, dict(question.options)
    return CrossCheck(title, table, answer.versions, *given, dict(differences or {}), (*notes, *said))
