"""The fixed effects after a formula's ``|``, evaluated on the rows that stay."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from didml._types import Floats, Ints
from didml.data.blocks import if_any, scatter
from didml.data.columns import factorize, identify, to_numbers
from didml.data.fixed_effect import ROWS_PER_GROUP, FixedEffect
from didml.data.formula.effects import EffectTerm
from didml.data.formula.terms import MAX_COLUMNS
from didml.data.ordering import Order, sorted_places
from didml.data.selection import Selection
from didml.data.table import Table, match_column
from didml.errors import DataError
from didml.options import Spec


def check_effects(terms: Sequence[EffectTerm], spec: Spec) -> None:
    """Refuse fixed effects in an estimator that cannot absorb them."""
    if not terms or spec.traits.further_effects:
        return
    remedy = "Leave that part out"
    if spec.traits.cell_by_cell or spec.traits.doses:
        remedy += ". To compare units only within groups, as region^year does, pass strata= where it is offered"
    raise DataError(
        f"{spec.estimator} takes no fixed effects after the formula's '|'. Unit and period effects are removed for "
        f"you. {remedy}. imputation, sun_abraham and twfe absorb further effects and trends."
    )


class FurtherEffects:
    """The columns behind the terms. It drops the rows of `selection` in which one of them is missing."""

    def __init__(self, terms: Sequence[EffectTerm], table: Table, selection: Selection) -> None:
        self._terms, self._table, self._spec = terms, table, selection.spec
        self._time = match_column(str(self._spec.time), table.names)
        self._codes: dict[str, Ints] = {}
        self._numbers: dict[str, Floats] = {}
        for name in dict.fromkeys(name for term in terms for name in term.factors):
            self._codes[name] = selection.layout.period if name in self._time else identify(table.frame[name])[0]
            selection.drop_missing(name, self._codes[name] < 0)
        for name in dict.fromkeys(name for term in terms for name in term.slopes if name not in self._time):
            self._numbers[name] = to_numbers(table.frame[name], "as a slope after the formula's |")
            selection.drop_missing(name, ~np.isfinite(self._numbers[name]))

    def regroup(self, order: Order) -> Order:
        """The order with each cohort's units sorted by the large groups among the factors, which speeds the solver."""
        units, keys = order.selection.layout.units, []
        for name, codes in self._codes.items():
            is_large = name not in self._time and (codes.max() + 1) * ROWS_PER_GROUP <= order.n_units
            if is_large and (each := units.collapse(codes, if_any(~order.selection.keep))) is not None:
                keys.append(order.units(each))
        if not keys:
            return order
        # Numbered in order of appearance, the cohorts stay sorted, and the groups' names do not matter.
        group = order.units(order.selection.ranked_groups()[0]).astype(np.int64)
        for key in keys:
            group = pd.factorize(group * (int(key.max()) + 1) + key)[0]
        places = np.append(sorted_places(group, int(group.max()) + 1), order.n_units).astype(order.unit_place.dtype)
        return replace(order, unit_place=places[np.minimum(order.unit_place, order.n_units)])

    def evaluate(self, order: Order) -> tuple[FixedEffect, ...]:
        """The effects in the sorted rows, without those that the unit and period effects already hold."""
        effects = {effect.name: effect for term in self._terms for effect in self._of_term(term, order)}
        if (total := sum(effect.n_levels for effect in effects.values())) > MAX_COLUMNS:
            widest = max(effects.values(), key=lambda effect: effect.n_levels)
            raise DataError(
                f"The fixed effects after the formula's | have {total:,} levels, most from {widest.name}. Beside the "
                f"units' own effects and trends, the limit is {MAX_COLUMNS:,}. Use coarser groups or periods."
            )
        return tuple(effects.values())

    def _of_term(self, term: EffectTerm, order: Order) -> list[FixedEffect]:
        layout, name = order.selection.layout, "^".join(term.factors)
        codes, sizes = self._levels(term, order), order.selection.rows_per_period
        in_units = self._spec.unit is not None and (codes is order.unit or _constant_within(codes, order.unit))
        are_units = in_units and codes.max() + 1 == order.n_units
        if are_units and not self._spec.unit_effects:
            raise DataError(
                f'The formula asks for effects of {name}, but sample="stacked" has cohort effects in place of the '
                "units'. Leave out one of the two."
            )
        spanned = (in_units and self._spec.unit_effects) or _constant_within(codes, np.arange(len(sizes)).repeat(sizes))
        effects = [FixedEffect(name, codes)] if term.intercepts and not spanned else []
        for slope in term.slopes:
            if not (term.intercepts or spanned):
                # Without intercepts the variable's origin matters, so it is taken as it stands.
                values = to_numbers(self._table.frame[slope], "as a slope without intercepts")[order.source_row]
            elif slope in self._time:
                # A trend runs on the scale of event time, so that dates and text such as "2005Q3" work too.
                values = (layout.clock.positions - layout.clock.positions[0]).repeat(sizes)
            else:
                values = order.rows(self._numbers[slope])
                # Measured from one of the level's own values, a trend far from zero loses no digits.
                values = values - scatter(values, codes, np.empty(codes.max() + 1))[codes]
            effects.append(FixedEffect(f"{name}[{slope}]", None if are_units else codes, values))
        return effects

    def _levels(self, term: EffectTerm, order: Order) -> Ints:
        """Each sorted row's combination of the term's factors, numbered from 0."""
        if term.factors == (self._spec.unit,):
            return order.unit
        codes = np.zeros(order.n_rows, dtype=np.int64)
        for factor in term.factors:
            codes *= int(self._codes[factor].max()) + 1
            codes += order.rows(self._codes[factor], np.empty(order.n_rows, self._codes[factor].dtype))
            codes = factorize(pd.Series(codes, copy=False))[0].astype(np.int64)
        return codes.astype(np.int32)


def _constant_within(codes: Ints, group: Ints) -> bool:
    return np.array_equal(scatter(codes, group, np.empty(int(group.max()) + 1, codes.dtype))[group], codes)
