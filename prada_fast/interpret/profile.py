"""Where the training rows lie, coarsely: enough to draw a model without its data."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cache
from itertools import combinations
from typing import Self

import numpy as np
import pandas as pd

from prada_fast.data.features.encoder import Encoder
from prada_fast.data.features.layout import FeatureSet
from prada_fast.data.labeled import LabeledTable
from prada_fast.data.streaming.reservoir import MAX_SAMPLE
from prada_fast.data.table import fair_sample
from prada_fast.interpret.axis import Axis
from prada_fast.interpret.places import Places
from prada_fast.network import Array

MAX_SITES, MAX_TRAIT_SITES = 2000, 10_000
FILLED_SHARE = 0.25  # of all pairs of two numbers' values: any more are a grid, and not sites


def profiled_rows(rows: LabeledTable, most: int = MAX_SAMPLE) -> LabeledTable:
    return rows if len(rows) <= most else rows.take(fair_sample(len(rows), most))


@dataclass(frozen=True, eq=False)
class Profile:
    axes: dict[int, Axis]  # by feature
    occupied: dict[FeatureSet, Array]  # by interaction: which cells of its table hold rows
    # By pair of numbers in an interaction, if the rows lie at few places: shape (places, 2).
    sites: dict[FeatureSet, Array] = field(default_factory=dict)
    places: Places | None = None  # if the rows repeat at a few coordinates

    @classmethod
    def of(cls, encoder: Encoder, rows: LabeledTable, components: Iterable[FeatureSet]) -> Self:
        components, rows = set(components), profiled_rows(rows)
        weight = None if rows.weight is None else rows.weight / rows.weight.max()
        columns, features = encoder.inputs(rows.table), encoder.features
        used = {feature for component in components for feature in component}
        # The sum of a date's cycles is drawn along its trend's axis.
        used |= {trend for trend, own in encoder.layout.trends.items() if used.intersection(own)}
        axes, cells = {}, {}
        for place in sorted(used):
            axes[place], cells[place] = Axis.of(features[place], columns[place], weight)
        sited = used | {place for place, own in enumerate(features) if own is encoder.site}
        profile = cls(axes, {}, places=Places.of(features, columns, sited))
        for component in sorted(c for c in components if len(c) > 1):
            order = profile.plotted_order(component)[:3]
            places = [cells[feature] for feature in order]
            if len(order) == 3:
                places[2] = axes[order[2]].slice_of_cell(features[order[2]])[places[2]]
            # The extra last place on each axis takes the rows that are in no cell.
            grid = np.zeros([length + 1 for length in profile.shape(component, encoder)], bool)
            grid[tuple(places)] = True
            profile.occupied[component] = grid[(slice(-1),) * grid.ndim]
        numbers = {place for place in used if features[place].follows_rows}
        pairs = {pair for own in components for pair in combinations(sorted(numbers & set(own)), 2)}
        coded = cache(lambda place: pd.factorize(features[place].placed(columns[place])))
        for pair in sorted(pair for pair in pairs if not all(axes[f].discrete for f in pair)):
            if (found := _sites(*coded(pair[0]), *coded(pair[1]))) is not None:
                profile.sites[pair] = found
        return profile

    def plotted_order(self, features: FeatureSet) -> FeatureSet:
        """Put the features with most cells first: they get the axes, and the next the slices."""
        return tuple(sorted(features, key=lambda place: -len(self.axes[place].centers)))

    def sides(self, features: FeatureSet, encoder: Encoder) -> list[Array]:
        """Return the cells of a table, by feature in plotted order. Two features vary over all
        their cells, a third over a few, and any others not at all."""
        axes = [(self.axes[f], encoder.features[f]) for f in self.plotted_order(features)]
        sides = [np.arange(len(axis.cells)) for axis, _ in axes[:2]]
        sides += [axis.slices(feature) for axis, feature in axes[2:3]]
        return sides + [np.array([axis.shares.argmax()]) for axis, _ in axes[3:]]

    def shape(self, features: FeatureSet, encoder: Encoder) -> list[int]:
        """Return the size of an interaction's table: two axes, and any slices."""
        return [len(side) for side in self.sides(features, encoder)[:3]]


def _sites(a: Array, firsts: Array, b: Array, seconds: Array) -> Array | None:
    """Return the distinct pairs, if rows repeat them. Traits of sites nearly fix each other. Each
    number comes as codes and distinct values."""
    if not 0 < (longer := max(len(firsts), len(seconds))) <= MAX_TRAIT_SITES:
        return None
    known = (a >= 0) & (b >= 0)
    a, b = a[known], b[known]
    pairs = pd.unique(a * len(seconds) + b)
    most = min(max(MAX_SITES, 1.5 * longer), MAX_TRAIT_SITES, len(a) / 2)
    if not 0 < len(pairs) <= min(most, FILLED_SHARE * len(firsts) * len(seconds)):
        return None
    found = np.column_stack([firsts[pairs // len(seconds)], seconds[pairs % len(seconds)]])
    return np.unique(found, axis=0)
