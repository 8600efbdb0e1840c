"""Where the training rows lie, coarsely: enough to draw a model without its data."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Self

import numpy as np

from prada_fast.data.features.encoder import Encoder
from prada_fast.data.features.layout import FeatureSet
from prada_fast.data.labeled import LabeledTable
from prada_fast.data.streaming.reservoir import MAX_SAMPLE
from prada_fast.data.table import fair_sample
from prada_fast.network import Array

SLICES = 3


def profiled_rows(rows: LabeledTable, most: int = MAX_SAMPLE) -> LabeledTable:
    return rows if len(rows) <= most else rows.take(fair_sample(len(rows), most))


@dataclass(frozen=True, eq=False)
class Axis:
    """A feature cut into cells. A cell is a number, a day since 1970, or a level's place."""

    centers: Array
    shares: Array  # of the rows' weight; missing numbers are in no cell
    discrete: bool  # the rows hold only the centres themselves


@dataclass(frozen=True, eq=False)
class Profile:
    axes: dict[int, Axis]  # by feature
    occupied: dict[FeatureSet, Array]  # by interaction: which cells of its picture hold rows

    @classmethod
    def of(cls, encoder: Encoder, rows: LabeledTable, components: Iterable[FeatureSet]) -> Self:
        components, rows = set(components), profiled_rows(rows)
        weight = None if rows.weight is None else rows.weight / rows.weight.max()
        columns, axes, cells = encoder.inputs(rows.table), {}, {}
        used = {feature for component in components for feature in component}
        # The sum of a date's cycles is drawn along its trend's axis.
        used |= {trend for trend, own in encoder.layout.trends.items() if used.intersection(own)}
        for place in sorted(used):
            centers, cells[place], discrete = encoder.features[place].cells(columns[place])
            counts = np.bincount(cells[place] + 1, weight, len(centers) + 1)
            axes[place] = Axis(centers, counts[1:] / counts.sum(), discrete)
        profile = cls(axes, {})
        for component in sorted(c for c in components if len(c) > 1):
            order = profile.plotted_order(component)[:3]
            places = [cells[feature] for feature in order]
            if len(order) == 3:
                places[2] = profile.slice_of_cell(order[2], encoder)[places[2]]
            # The extra last place on each axis takes the rows that are in no cell.
            grid = np.zeros([length + 1 for length in profile.shape(component, encoder)], bool)
            grid[tuple(places)] = True
            profile.occupied[component] = grid[(slice(-1),) * grid.ndim]
        return profile

    def plotted_order(self, features: FeatureSet) -> FeatureSet:
        """Put the features with most cells first: they get the axes, and the next the slices."""
        return tuple(sorted(features, key=lambda place: -len(self.axes[place].centers)))

    def slices(self, place: int, encoder: Encoder) -> Array:
        """Return the commonest levels, or the cells in the middles of equal shares of the rows."""
        shares = self.axes[place].shares
        if len(shares) <= SLICES + 1:
            return np.arange(len(shares))
        if not encoder.features[place].is_ordered:
            return np.sort(np.argsort(-shares, kind="stable")[:SLICES])
        wanted = (np.arange(SLICES) + 0.5) / SLICES * shares.sum()
        return np.unique(np.searchsorted(np.cumsum(shares), wanted))

    def shape(self, features: FeatureSet, encoder: Encoder) -> list[int]:
        """Return the size of an interaction's picture: two axes, and any slices."""
        order = self.plotted_order(features)
        slices = [len(self.slices(feature, encoder)) for feature in order[2:3]]
        return [len(self.axes[feature].centers) for feature in order[:2]] + slices

    def slice_of_cell(self, place: int, encoder: Encoder) -> Array:
        """A number belongs to the nearest slice, and a level only to its own."""
        cells = np.arange(len(self.axes[place].centers))
        distances = np.abs(cells[:, None] - self.slices(place, encoder))
        belongs = encoder.features[place].is_ordered | (distances.min(axis=1) == 0)
        return np.append(np.where(belongs, distances.argmin(axis=1), -1), -1)
