"""Finds the terms in which the residuals still hold a signal, from their sums by cell.

The folds are dealt into four parts. Noise that rows share stays within a part, so what the parts'
sums agree on is signal. A term's *excess* is that of its grid less that of its smaller terms, as
in an analysis of variance.
"""

import math
from collections.abc import Collection, Iterable, Sequence
from functools import cache
from itertools import combinations, islice
from typing import NamedTuple

import numpy as np

from prada_fast.data.features.layout import FeatureSet, Layout
from prada_fast.engine.bundles import PackedBundles
from prada_fast.engine.cells import Axis, CellSums, agreement
from prada_fast.losses import NOISE_FLOOR
from prada_fast.network import Array
from prada_fast.training import budgets, choices
from prada_fast.training.auto.growth.inputs import Axes, Inputs
from prada_fast.training.auto.growth.rows import WorkingRows

PARTS = 4
FIRST_BINS = {1: 256, 2: 64, 3: 16}  # of each number, by the term's order; beyond, COARSEST
FINEST = 1024
COARSEST = 4
LEAST_Z = 1.5  # a term under this shows nothing
NESTED = 1.2  # a feature that multiplies the occupied cells by less is fixed by the others


class Promise(NamedTuple):
    term: FeatureSet
    bins: int  # of each number, where the signal shows best
    excess: float  # a fall in the mean deviance
    share: float  # that over the dispersion
    z: float  # as a normal deviate
    priority: float  # the share that a round may hope to gain
    noise: float  # of a cell's sum, over its weight: the dispersion times the design effect
    size: float  # of the signal, on the score's scale
    most_bundles: int  # that its evidence on all the rows would pay for
    grid: Sequence[Axis]
    cells: Array  # the sums of gradients and of weights in that grid
    shifts: Sequence[int]  # that merge the grid's bins into those

    def signal(self, x: Array) -> Array:
        """Return the shrunken mean gradient in each row's cell."""
        sums = self.cells
        for axis, shift in enumerate(self.shifts):
            sums = np.add.reduceat(sums, np.arange(0, sums.shape[axis], 1 << shift), axis)
        own = sums[tuple(a.bins_of(x) >> s for a, s in zip(self.grid, self.shifts, strict=True))]
        return own[:, 0] / (own[:, 1] + self.noise / (self.size**2 + 1e-30))


class Screen:
    def __init__(self, rows: WorkingRows, inputs: Inputs, axes: Axes, layout: Layout) -> None:
        self._rows, self._inputs, self._axes, self._layout = rows, inputs, axes, layout
        self._inputs_of = inputs.of_feature
        self.bins: dict[FeatureSet, int] = {}  # at which each term was last grown
        self.dispersion = self.curvature = 1.0  # at the last look

    def _axis(self, feature: int, bins: int) -> Axis:
        if self._inputs_of[feature].levels:
            return self._axes.of_levels(feature)
        most = max(self._axes.most_steps.get(feature, bins), 2)
        return self._axes.of_number(feature, min(bins, 1 << most.bit_length() - 1))

    def _grid(self, term: FeatureSet, n_rows: int) -> tuple[int, list[Axis]] | None:
        """Return the finest that the rows and the memory allow, if any does."""
        bins = max(FIRST_BINS.get(len(term), COARSEST), min(4 * self.bins.get(term, 0), FINEST))
        most = min(budgets.GRID_CELLS, n_rows)
        while bins >= COARSEST:
            grid = [self._axis(feature, bins) for feature in term]
            if math.prod(axis.bins for axis in grid) <= most or (
                len(term) == 1 and bins == COARSEST
            ):
                return bins, grid
            bins //= 2
        return None

    def offers(self, live: Collection[FeatureSet], order: int) -> Iterable[FeatureSet]:
        """Single features, the terms in use, pairs, and those terms with one more feature. Pairs
        with a large category come early, since the search has not tried them by level."""
        features = [f for f in self._inputs_of if not self._is_constrained(f)]
        live = [term for term in live if set(term) <= set(features)]
        used = list(dict.fromkeys([*(f for term in live for f in term), *features]))
        paired = used[: budgets.PAIRED_FEATURES]
        wider = ({*term, f} for term in live if term[1:] for f in paired if f not in term)
        by_level = ({c, f} for c in used if self._inputs_of[c].code >= 0 for f in features)
        pairs = (
            {paired[a], paired[b]} for a, b in sorted(combinations(range(len(paired)), 2), key=sum)
        )
        terms = [*([f] for f in features), *live, *by_level, *pairs, *wider]
        distinct = dict.fromkeys(tuple(sorted(term)) for term in terms)
        return (
            t
            for t in distinct
            if len(t) <= min(order, budgets.MAX_ORDER) and self._layout.allows(t)
        )

    def _is_constrained(self, feature: int) -> bool:
        return bool(self._layout.signs[self._inputs_of[feature].numbers].any())

    def promises(
        self,
        terms: Iterable[FeatureSet],
        bundles: PackedBundles,
        output: int,
        n_rows: int,
        passes: int,
    ) -> list[Promise]:
        """For as many of the terms as so many passes take, each over about `n_rows` rows."""
        waiting, found = ((t, *grid) for t in terms if (grid := self._grid(t, n_rows))), []
        for _ in range(passes):
            batch, room = [], budgets.SCREEN_CELLS
            for own in islice(waiting, budgets.SCREENED_TERMS + 2 * len(self._inputs_of)):
                batch.append(own)
                if (room := room - math.prod(axis.bins for axis in own[2])) < 0:
                    break
            if not batch:
                break
            sums = CellSums([grid for *_, grid in batch], PARTS, self._inputs.fold_column)
            count = self._add_residuals(sums, bundles, output, n_rows)
            found += [self._promise(*own, sums[place], count) for place, own in enumerate(batch)]
        return found

    def _add_residuals(
        self, sums: CellSums, bundles: PackedBundles, output: int, n_rows: int
    ) -> float:
        """Return how many rows were summed."""
        rows = self._rows
        totals = rows.shares.add_residuals(sums, bundles, output, n_rows, rows.first_fold)
        self.curvature, self.dispersion = totals[1] / totals[0], totals[2] / totals[1] + NOISE_FLOOR
        return totals[0]

    def _promise(
        self, term: FeatureSet, finest: int, grid: Sequence[Axis], cells: Array, count: float
    ) -> Promise:
        by_shifts = {}
        for bins in (finest >> step for step in (0, 2, 4, 6, 8) if finest >> step >= COARSEST):
            # A number's bins are merged until it has no more than these.
            shifts = tuple(
                0
                if self._inputs_of[f].levels
                else ((axis.bins - 1 - (axis.missing >= 0)) // bins).bit_length()
                for f, axis in zip(term, grid, strict=True)
            )
            by_shifts[shifts] = bins
        trials, signs = [], _signs(len(term))
        for shifts, bins in by_shifts.items():
            found = agreement(cells, shifts)
            by_pair = signs @ found.by_pair
            excess, noise = by_pair.sum(), found.noise[-1] / max(found.compared[-1], 1)
            # Many cells may share a part's noise, and then only the pairs' spread shows it.
            spread = (len(by_pair) * by_pair.var(ddof=1)) ** 0.5 + 1e-150
            variance = max(found.variance[-1], found.compared[-1] * self.dispersion**2, 1e-300)
            error, freedom = max(spread, variance**0.5), abs(float(signs @ found.compared))
            if len(term) > 1 and found.occupied[-1] < NESTED * found.occupied[:-1].max():
                excess = 0.0
            # Adam learns less of a signal that is faint in each cell, or spread over many.
            sure = max(excess - error, 0) ** 2 / (abs(excess) + noise * found.compared[-1] + 1e-300)
            priority = sure / (1 + found.compared[-1] / 100) ** choices.CELL_DISCOUNT / count
            z = min(excess / spread, _normal_deviate(excess / variance**0.5, max(freedom, 1)))
            trials.append((priority, z, bins, excess / count, noise, shifts))
        priority, z, bins, excess, noise, shifts = max(trials)
        excess *= PARTS / (PARTS - 1)
        size = (max(excess, 0) / self.curvature) ** 0.5
        noise = max(noise, self.dispersion)
        priority /= self.dispersion
        cells = cells.sum(axis=-2) if z > LEAST_Z else np.zeros(0)  # the others are never picked
        price = noise * choices.EVIDENCE_FOR_A_BUNDLE / self._rows.n_trained
        most = int(excess / max(price, choices.BUNDLE_COST * self.dispersion))
        most = 1 if len(term) == 1 and self._inputs_of[term[0]].levels else most
        return Promise(
            term,
            bins,
            excess,
            excess / self.dispersion,
            z,
            priority,
            noise,
            size,
            most,
            grid,
            cells,
            shifts,
        )


def _normal_deviate(standard: float, freedom: float) -> float:
    """For a standardised chi-squared statistic, whose tail is longer (Wilson and Hilferty)."""
    variance = 2 / (9 * freedom)
    return (np.cbrt(1 + standard * (2 / freedom) ** 0.5) - 1 + variance) / variance**0.5


@cache
def _signs(order: int) -> Array:
    """Of each subset of a term's features in its excess, by inclusion and exclusion."""
    return np.array([(-1.0) ** (order - subset.bit_count()) for subset in range(1 << order)])
