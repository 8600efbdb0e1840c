"""A column of numbers."""

from typing import Any

import numpy as np

from prada_fast.data.features.base import CELLS, Feature
from prada_fast.data.features.language import Language
from prada_fast.data.features.number_coding import NumberCoding
from prada_fast.data.features.shrinkage import bin_codes
from prada_fast.data.table import Column
from prada_fast.data.values import as_numbers
from prada_fast.network import Array


class NumberFeature(NumberCoding, Feature):
    heading, value_kind = "Numbers", "number"
    follows_rows = True

    @property
    def number(self) -> NumberCoding:
        return self

    def encode(self, column: Column) -> list[Array]:
        values = as_numbers(column, self.name)
        self.warn_of_new_gaps(self.name, np.isnan(values))
        return self.encode_values(values)

    def read_in(self, language: Language) -> Any:
        """Return what `read` gives, in another language."""
        return language.numbers(self.name)

    def expressions(self, language: Language) -> list[Any]:
        return self.expressions_of(language, self.read_in(language))

    def derivatives(self, column: Column) -> list[Array]:
        values = as_numbers(column, self.name)
        slopes = [(self.clamp(values) == values) / self.scale.spread] * (self.low < self.high)
        if self.warp:
            inside = (self.low <= values) & (values <= self.high)
            slopes.append(np.where(inside, self.warp.derivative(values), 0))
        return slopes + [np.zeros(len(values))] * self.n_flags

    def bins(self, column: Column) -> Array:
        return bin_codes(as_numbers(column, self.name))

    def placed(self, column: Column) -> Array:
        values = as_numbers(column, self.name)
        points = values.clip(self.low, self.high)
        for own in self.common:
            points[own.matches(values)] = own.value
        return points

    def centers(self, is_whole: bool) -> Array:
        points = np.r_[self.low, self.grid(CELLS)[1:-1], self.high]
        if is_whole and self.warp is None and (span := self.high - self.low) < CELLS**2:
            step = np.ceil(span / CELLS)  # equally many whole numbers in each cell draw no stripes
            points = np.append(np.arange(self.low, self.high, step), self.high)
        return np.unique(points.round() if is_whole else points)

    def grid(self, count: int, every_cycle: bool = False) -> Array:
        return self.spaced(np.linspace(0, 1, count))
