"""The covariates of a fit that may have been loaded from a file, whose formula is text from an unknown hand."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from didml.data.dataset import Dataset
from didml.data.formula.dialect import split_formula
from didml.data.formula.terms import MAX_COLUMNS, Encoder, Terms, encode_apart, parse_terms
from didml.data.formula.wide import WIDEST
from didml.data.table import Table
from didml.errors import DataError

# The most characters in a loaded fit's formula, so that an edited file cannot stall the parser.
_MAX_LENGTH = 20_000
_REMEDY = "Use catt() for the units in the data, or fit it again."
# Rebuilt covariates must match the saved ones to this relative error: above rounding, and below any real change.
_REBUILT_TOLERANCE = 1e-6


def covariate_terms(encoder: Encoder | None, formula: str, names: Sequence[str]) -> Terms:
    """A fit's covariates. Encoders are never saved, so those of a loaded fit are not trusted to run."""
    if encoder is not None:
        return encoder.terms
    if len(formula) > _MAX_LENGTH:
        raise DataError(f"The loaded fit's formula has more than {_MAX_LENGTH:,} characters. {_REMEDY}")
    try:
        return parse_terms(split_formula(formula)[1], names)
    except (RecursionError, MemoryError):
        raise DataError(f"The loaded fit's formula is nested too deeply. {_REMEDY}") from None


def rebuilt_encoder(formula: str, table: Table, data: Dataset) -> Encoder:
    """A loaded fit's encoder, with the levels, knots and means of the fitted rows."""
    terms, rows = covariate_terms(None, formula, table.names), np.arange(data.n_rows)
    if data.covariates_fixed:
        rows = np.unique(data.unit, return_index=True)[1]
    inputs = terms.inputs(table.frame).take(data.source_row[rows])
    matrix, wide, encoder = encode_apart(
        terms, inputs, table.value_labels, MAX_COLUMNS if data.wide is None else WIDEST
    )
    if not (_agree(matrix, data.narrow_of(rows)) and _agree(wide, data.wide_of(rows))):
        raise DataError(f"The covariates {terms.text!r} no longer give the columns that were fitted. {_REMEDY}")
    return encoder


def _agree(made: Any, fitted: Any) -> bool:
    """Whether the rebuilt covariates equal the saved ones, but for rounding that differs between machines."""
    if made is None or fitted is None or made.shape != fitted.shape:
        return made is fitted
    if sparse.issparse(fitted):
        return bool(abs(made - fitted).max() <= _REBUILT_TOLERANCE * abs(fitted).max())
    return bool(
        (np.abs(made - fitted) <= _REBUILT_TOLERANCE * np.abs(fitted).max(axis=1, keepdims=True, initial=0)).all()
    )
