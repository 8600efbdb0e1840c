"""Encodes a column of labels."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from prada_fast.data.features.base import Binning
from prada_fast.data.features.language import Language
from prada_fast.data.features.layout import FLAG_SCALE, Role
from prada_fast.data.features.levels import LevelFeature, has_order, level_codes, sorted_levels
from prada_fast.data.features.outliers import stray
from prada_fast.data.features.rarity import row_counts
from prada_fast.data.table import Column
from prada_fast.network import Array

MAX_FLAGS = 32  # a category with more levels is encoded as a score
LEAST_RANKS = 3  # levels: so few are as well learnt one by one


@dataclass(frozen=True)
class CategoryFeature(LevelFeature):
    """A centred flag for each level, so that all zeros, an unseen level, is the average one.
    A level with a share of 0 was too rare to learn, and counts as average too."""

    is_ordered = False

    shares: list[float]
    ordered: bool = False
    is_ranked: bool = False  # a last column holds the level's place, so that a curve can follow it

    @classmethod
    def fit(cls, name: str, column: Column, weight: Array | None, robust: bool) -> Self:
        levels = sorted_levels(column, name)
        shares = cls.shares_of(level_codes(column, name, levels), weight, robust)
        return cls(name, levels, shares, has_order(column, levels))

    @staticmethod
    def shares_of(codes: Array, weight: Array | None, robust: bool) -> list[float]:
        totals = np.bincount(codes, weight)
        common = np.bincount(codes, row_counts(weight, len(codes))).round() > stray(len(codes))
        totals = totals * common if robust and common.any() else totals
        return (totals / totals.sum()).tolist()

    def as_ranked(self) -> Self:
        return replace(self, is_ranked=len(self.levels) > LEAST_RANKS)

    @property
    def _ranks(self) -> Array:
        """Standardised. The level of missing values has no place, and lies at the mean."""
        is_known = np.array([level is not None for level in self.levels])
        places, shares = np.arange(len(self.levels)), (np.array(self.shares) + 1e-9) * is_known
        centred = is_known * (places - np.average(places, weights=shares))
        return centred / max(np.sqrt(np.average(centred**2, weights=shares)), 1.0)

    @property
    def flagged(self) -> range:
        """With two levels, one flag says it all."""
        return range(int(len(self.levels) <= 2), len(self.levels))

    @property
    def keeps_order(self) -> bool:
        return self.ordered

    @property
    def roles(self) -> list[Role]:
        return [Role.FLAG] * len(self.flagged) + [Role.RANK] * self.is_ranked

    @property
    def n_rising(self) -> int | None:
        """Booleans have an order."""
        return 1 if self.levels in (["False", "True"], ["0", "1"]) else None

    def encode(self, column: Column) -> list[Array]:
        codes = self.codes(column)
        seen = np.float32(FLAG_SCALE) * (np.append(self.shares, 0) > 0)[codes]
        flags = [seen * ((codes == i) - np.float32(self.shares[i])) for i in self.flagged]
        return [*flags, np.append(self._ranks, 0)[codes]] if self.is_ranked else flags

    @property
    def has_rare_levels(self) -> bool:
        return not all(self.shares)

    def disguised(self, column: Column, x: Array) -> Array:
        """Give the training rows of too rare levels the commonest level's flags. With zeros of
        their own, a unit could still tell them from the rest."""
        codes, shares = self.codes(column), np.array(self.shares)
        return np.where(shares[codes, None] > 0, x, x[np.argmax(codes == shares.argmax())])

    def expressions(self, language: Language) -> list[Any]:
        seen = self.lookup_expression(language, (FLAG_SCALE * (s > 0) for s in self.shares))
        seen, flags = language.named(seen), []
        for level in self.flagged:
            own = (FLAG_SCALE * (i == level and s > 0) for i, s in enumerate(self.shares))
            terms = (1.0, self.lookup_expression(language, own)), (-self.shares[level], seen)
            flags.append(language.linear(terms))
        if self.is_ranked:
            flags.append(self.lookup_expression(language, self._ranks.tolist()))
        return flags

    def detail(self) -> str:
        rare = self.shares.count(0)
        return super().detail() + f", {rare} too rare to tell from the average" * bool(rare)

    def cells(self, column: Column) -> Binning:
        return Binning(np.arange(len(self.levels)), self.codes(column))
