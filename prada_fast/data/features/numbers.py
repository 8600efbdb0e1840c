"""A column of numbers."""

from typing import Any

import numpy as np

from prada_fast.data.features.base import CELLS, Binning, Feature
from prada_fast.data.features.language import Language
from prada_fast.data.features.number_coding import NumberCoding
from prada_fast.data.features.shrinkage import bin_codes
from prada_fast.data.table import Column
from prada_fast.data.values import as_numbers
from prada_fast.network import Array


class NumberFeature(NumberCoding, Feature):
    heading, value_kind = "Numbers", "number"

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
        return slopes + [np.zeros(len(values))] * (0 < self.missing_share < 1)

    def bins(self, column: Column) -> Array:
        return bin_codes(as_numbers(column, self.name))

    def cells(self, column: Column) -> Binning:
        values = as_numbers(column, self.name).clip(self.low, self.high)
        count = self.high - self.low + 1
        centers = self.spaced((np.arange(CELLS) + 0.5) / CELLS)
        if self.warp is None and count < CELLS**2 and not (values % 1 > 0).any():
            step = np.ceil(count / CELLS)  # equally many whole numbers in each cell draw no stripes
            centers = np.minimum(self.low + np.arange(0, count, step) + (step - 1) / 2, self.high)
        return Binning.of_numbers(values, centers)

    def grid(self, count: int, every_cycle: bool = False) -> Array:
        return self.spaced(np.linspace(0, 1, count))
