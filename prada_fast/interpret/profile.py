"""Where the training rows lie, coarsely: enough to draw a model without its data."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from prada_fast.data.features.categories import CategoryFeature, level_codes
from prada_fast.data.features.dates import DateFeature, date_part
from prada_fast.data.features.encoder import Encoder, Feature
from prada_fast.data.features.layout import FeatureSet
from prada_fast.data.features.numbers import NumberFeature
from prada_fast.data.features.scores import ScoredFeature
from prada_fast.data.table import Column, Table
from prada_fast.data.values import as_dates, as_numbers
from prada_fast.network import Array

CELLS, MAX_DISTINCT, SLICES = 30, 32, 3


@dataclass(frozen=True, eq=False)
class Axis:
    """A feature cut into cells. A cell is a number, a day since 1970, or a level's place."""

    centers: Array
    shares: Array  # of the rows; missing numbers are in no cell
    discrete: bool  # the rows hold only the centres themselves


@dataclass(frozen=True, eq=False)
class Profile:
    axes: dict[int, Axis]  # by feature
    occupied: dict[FeatureSet, Array]  # by interaction: which cells of its picture hold rows

    @classmethod
    def of(cls, encoder: Encoder, table: Table, components: Iterable[FeatureSet]) -> Profile:
        components = set(components)
        columns, axes, cells = encoder.match(table).columns, {}, {}
        for place in sorted({feature for component in components for feature in component}):
            centers, cells[place], discrete = _cut(encoder.features[place], columns[place])
            counts = np.bincount(cells[place] + 1, minlength=len(centers) + 1)[1:]
            axes[place] = Axis(centers, counts / table.n_rows, discrete)
        profile = cls(axes, {})
        for component in sorted(c for c in components if len(c) > 1):
            order = profile.plotted_order(component)[:3]
            places = [cells[feature] for feature in order]
            if len(order) == 3:
                places[2] = profile._slice_of_cell(order[2], encoder)[places[2]]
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
        if isinstance(encoder.features[place], CategoryFeature):
            return np.sort(np.argsort(-shares, kind="stable")[:SLICES])
        wanted = (np.arange(SLICES) + 0.5) / SLICES * shares.sum()
        return np.unique(np.searchsorted(np.cumsum(shares), wanted))

    def shape(self, features: FeatureSet, encoder: Encoder) -> list[int]:
        """Return the size of an interaction's picture: two axes, and any slices."""
        order = self.plotted_order(features)
        slices = [len(self.slices(feature, encoder)) for feature in order[2:3]]
        return [len(self.axes[feature].centers) for feature in order[:2]] + slices

    def _slice_of_cell(self, place: int, encoder: Encoder) -> Array:
        """A number belongs to the nearest slice, and a level only to its own."""
        distances = np.abs(
            np.arange(len(self.axes[place].centers))[:, None] - self.slices(place, encoder)
        )
        is_level = isinstance(encoder.features[place], CategoryFeature)
        return np.append(
            np.where(is_level & (distances.min(axis=1) > 0), -1, distances.argmin(axis=1)), -1
        )


def number_of(feature: Feature) -> NumberFeature | None:
    """Return the number that orders a feature's values, if there is one."""
    number = feature.parts[0] if isinstance(feature, DateFeature) else feature
    return number if isinstance(number, NumberFeature) else None


def spaced(number: NumberFeature, shares: Array) -> Array:
    """Map [0, 1] onto the training range, evenly on the scale that the units see."""
    if number.warp is None:
        return number.low * (1 - shares) + number.high * shares
    inner = number.warp.inner
    low, high = np.arcsinh(inner.apply(np.array([number.low, number.high])))
    return np.clip(inner.undo(np.sinh(low + shares * (high - low))), number.low, number.high)


def _cut(feature: Feature, column: Column) -> tuple[Array, Array, bool]:
    """Return the centres, each row's cell (or -1), and whether the feature is discrete."""
    if isinstance(feature, CategoryFeature):
        return (
            np.arange(len(feature.levels)),
            level_codes(column, feature.name, feature.levels),
            True,
        )
    if isinstance(feature, ScoredFeature):  # a few levels stand for those with like scores
        order = np.argsort(feature.scores, kind="stable")
        shown = np.linspace(0, len(order) - 1, CELLS).round().astype(int)
        ranks = np.argsort(order)[level_codes(column, feature.name, feature.levels)]
        return order[shown], np.searchsorted((shown[1:] + shown[:-1]) / 2, ranks), True
    if isinstance(feature, DateFeature):
        values = date_part(as_dates(column, feature.name, feature.zone), "day")
    else:
        values = as_numbers(column, feature.name)
    number = number_of(feature)
    assert number is not None
    centers = np.unique(values[~np.isnan(values)])
    if not (discrete := len(centers) <= MAX_DISTINCT):
        centers = _even_centers(feature, number, whole=bool((centers % 1 == 0).all()))
    cells = np.searchsorted(centers[1:] / 2 + centers[:-1] / 2, values)
    return centers, np.where(np.isnan(values), -1, cells), discrete


def _even_centers(feature: Feature, number: NumberFeature, whole: bool) -> Array:
    """Space the cells so that the calendar or whole numbers draw no stripes."""
    centers = spaced(number, (np.arange(CELLS) + 0.5) / CELLS)
    if isinstance(feature, DateFeature):  # keep to one weekday, or else one hour
        for period in (7, 1):
            if centers[1] - centers[0] >= period:
                return number.low + np.floor((centers - number.low) / period) * period
    elif whole and number.warp is None and (count := number.high - number.low + 1) < CELLS**2:
        step = np.ceil(count / CELLS)  # each cell holds equally many whole numbers
        centers = number.low + np.arange(0, count, step) + (step - 1) / 2
        return np.minimum(centers, number.high)
    return centers
