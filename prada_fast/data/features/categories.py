"""Encodes a column of labels."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from prada_fast.data.features.base import Binning
from prada_fast.data.features.language import Language
from prada_fast.data.features.layout import FLAG_SCALE, Role
from prada_fast.data.features.levels import LevelFeature, level_codes, sorted_levels
from prada_fast.data.table import Column
from prada_fast.network import Array

MAX_FLAGS = 32  # a category with more levels is encoded as a score


@dataclass(frozen=True)
class CategoryFeature(LevelFeature):
    """A centred flag for each level, so that all zeros, an unseen level, is the average one."""

    is_ordered = False

    shares: list[float]

    @classmethod
    def fit(cls, name: str, column: Column, weight: Array | None) -> Self:
        levels = sorted_levels(column, name)
        totals = np.bincount(level_codes(column, name, levels), weight)
        return cls(name, levels, (totals / totals.sum()).tolist())

    @property
    def flagged(self) -> range:
        """With two levels, one flag says it all."""
        return range(int(len(self.levels) <= 2), len(self.levels))

    @property
    def roles(self) -> list[Role]:
        return [Role.FLAG] * len(self.flagged)

    def encode(self, column: Column) -> list[Array]:
        codes = self.codes(column)
        seen = np.float32(FLAG_SCALE) * (codes >= 0)
        return [seen * ((codes == i) - np.float32(self.shares[i])) for i in self.flagged]

    def expressions(self, language: Language) -> list[Any]:
        flags = FLAG_SCALE * (np.eye(len(self.levels)) - np.array(self.shares)[:, None])
        return [self.lookup_expression(language, flags[i].tolist()) for i in self.flagged]

    def cells(self, column: Column) -> Binning:
        return Binning(np.arange(len(self.levels)), self.codes(column), discrete=True)
