"""Encodes a category of many levels as each level's shrunken effect on the target, and its code."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from prada_fast.data.features.base import CELLS, Binning
from prada_fast.data.features.language import Language
from prada_fast.data.features.layout import Role
from prada_fast.data.features.levels import LevelFeature
from prada_fast.data.features.shrinkage import LevelMeans
from prada_fast.data.table import Column
from prada_fast.network import Array

FOLDS = 10


@dataclass(frozen=True)
class ScoredFeature(LevelFeature):
    knows_targets = True

    scores: list[float]  # an unseen level scores 0, the average
    ordered: bool = False
    is_coded: bool = False  # whether links by level can read it

    @property
    def keeps_order(self) -> bool:
        return self.ordered

    @property
    def roles(self) -> list[Role]:
        return [Role.NUMBER] + [Role.LEVEL] * self.is_coded

    @property
    def scores_by_code(self) -> list[float]:
        return [0.0, *self.scores] * self.is_coded

    def encode(self, column: Column) -> list[Array]:
        codes = self.codes(column)
        return [np.append(self.scores, 0.0)[codes]] + [codes + 1] * self.is_coded

    def expressions(self, language: Language) -> list[Any]:
        tables = [self.scores, range(1, len(self.levels) + 1)][: len(self.roles)]
        return [self.lookup_expression(language, table) for table in tables]

    def cells(self, column: Column) -> Binning:
        """A few levels stand for those with like scores."""
        order = np.argsort(self.scores, kind="stable")
        shown = np.linspace(0, len(order) - 1, CELLS).round().astype(int)
        ranks = np.argsort(order)[self.codes(column)]
        return Binning(order[shown], np.searchsorted((shown[1:] + shown[:-1]) / 2, ranks))


def leading_contrast(codes: Array, partials: Array, weight: Array) -> Array:
    """One number must serve every class, so mix them in the way that the levels differ most."""
    if len(partials) == 1:
        return partials[0]
    effects = np.array([LevelMeans.of(codes, partial, weight).effects for partial in partials])
    axis = np.linalg.eigh(effects * np.bincount(codes, weight) @ effects.T)[1][:, -1]
    return axis * np.sign(axis[np.abs(axis).argmax()]) @ partials


def fit_scores(
    codes: Array,
    partial: Array,
    weight: Array,
    usual: Array,
    rng: np.random.Generator,
    folds: Array | None = None,
    count: int = FOLDS,
) -> tuple[Array, Array]:
    """Return the levels' scores, and for each training row a score made without its part of
    the rows. There are `count` parts, each of whole `folds`; with one, no row is left out. Each
    level is shrunk toward its `usual` value.

    A score that has seen a row's target would look far better in training than it is.
    """
    partial = partial - usual[codes]
    means = LevelMeans.of(codes, partial, weight)
    parts = rng.integers(count, size=len(codes))
    cells = codes * count + (parts if folds is None else parts[folds])
    sums = means.sums[codes] - np.bincount(cells, weight * partial)[cells]
    totals = np.maximum(means.totals[codes] - np.bincount(cells, weight)[cells], 0)
    out_of_fold = means.shrunk(sums, totals) * (totals > 1e-9)
    out_of_fold = usual[codes] + (out_of_fold if count > 1 else means.effects[codes])
    spread = float(np.sqrt(np.average(out_of_fold**2, weights=weight))) or np.inf
    return (usual + means.effects) / spread, out_of_fold / spread
