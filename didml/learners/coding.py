"""Factors' columns that are the same whichever level the formula takes as reference.

A penalty or a tree treats the reference level differently from the rest. So the commonest level becomes the
reference, and the others go in order of size.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from didml._types import Floats, Ints
from didml.learners.trainers import Model

# The colon of an interaction, and not one inside brackets.
_TIMES = re.compile(r":(?![^\[]*\])(?![^(]*\))")
_CONTRAST = re.compile(r"(.*)\[T\.(.*)\]", re.DOTALL)
_LEVEL = re.compile(r"\[[^\[]*\]$")


@dataclass(frozen=True, eq=False)
class Recoded:
    """A model of ``matrix @ [*covariates, 1]``."""

    model: Model
    matrix: Floats

    def predict(self, covariates: Floats) -> Floats:
        return self.model.predict(_times(self.matrix, covariates))


def _times(matrix: Floats, covariates: Floats) -> Floats:
    return matrix[:, :-1] @ covariates + matrix[:, -1:]


@dataclass(frozen=True, eq=False)
class Coding:
    """An invertible map of the covariates, or None without factors. New column ``j`` replaces ``source[j]``."""

    matrix: Floats | None
    source: Ints

    @classmethod
    def of(cls, covariates: Floats, names: Sequence[str]) -> "Coding":
        """Read the factors from the columns' names. A misread name is harmless, as the columns' span is unchanged."""
        parts, source = [tuple(_TIMES.split(name)) for name in names[: len(covariates)]], np.arange(len(covariates))
        terms: dict[tuple[str, ...], list[int]] = {}
        for column, factors_of_column in enumerate(parts):
            if any(_LEVEL.search(part) for part in factors_of_column):
                terms.setdefault(tuple(_LEVEL.sub("", part) for part in factors_of_column), []).append(column)
        if not terms:
            return cls(None, source)
        matrix = np.eye(len(covariates) + 1)
        for blocks in _contrasts(parts):
            parent, levels = blocks[0]
            members = matrix[list(levels.values())]
            each = np.vstack([matrix[parent] - members.sum(axis=0), members])
            commonest = [None, *levels][_by_size(each, covariates)[0]]
            for parent, levels in blocks:
                if commonest in levels:
                    matrix[levels[commonest]] = matrix[parent] - matrix[list(levels.values())].sum(axis=0)
        for columns in terms.values():
            source[columns] = source[columns][_by_size(matrix[columns], covariates)]
        return cls(matrix[source], source)

    def apply(self, covariates: Floats) -> Floats:
        return covariates if self.matrix is None else _times(self.matrix, covariates)

    def decode(self, model: Model) -> Model:
        """A model of the new columns, as one of the old."""
        return model if self.matrix is None else Recoded(model, self.matrix)


def _contrasts(parts: list[tuple[str, ...]]) -> list[list[tuple[int, dict[str | None, int]]]]:
    """For each factor, its blocks: the column that it splits (-1 for the intercept), and the column of each level."""
    place = {frozenset(factors_of_column): column for column, factors_of_column in enumerate(parts)}
    place[frozenset()] = -1
    factors: dict[str, dict[int, dict[str | None, int]]] = {}
    for column, factors_of_column in enumerate(parts):
        for part in factors_of_column:
            if (found := _CONTRAST.fullmatch(part)) and (rest := frozenset(factors_of_column) - {part}) in place:
                factors.setdefault(found[1], {}).setdefault(place[rest], {})[found[2]] = column
    return [sorted(blocks.items()) for blocks in factors.values()]


def _by_size(matrix: Floats, covariates: Floats) -> Ints:
    """The order of these new columns by how many points have them, and then by the first that does."""
    present = _times(matrix, covariates) != 0
    return np.lexsort([present.argmax(axis=1), -present.sum(axis=1)])
