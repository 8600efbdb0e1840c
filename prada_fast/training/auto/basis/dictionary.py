"""The fixed units that a term may be made of, from wide to sharp. Nothing here is random."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cache, lru_cache
from typing import NamedTuple, Self

import numpy as np

from prada_fast.data.features.cycles import RADIUS
from prada_fast.data.features.layout import FLAG_SCALE, FeatureSet, Layout
from prada_fast.data.features.outliers import handful
from prada_fast.engine.packing import PackedNet, pack
from prada_fast.network import Array, Network

WIDE_STEPS = 0.03, 0.2, 0.5, 0.8, 0.97  # their centres, as quantiles
STEP_COUNTS = {2: 14, 3: 44, 4: 128, 5: 420}  # by level
RANK_SHARE = 0.65  # steps are spread by rank this far, and otherwise by value
MAX_SLOPE = 2000.0  # float32 inputs cannot place a sharper step
RIDGE_COUNT, COUNT_GROWTH = 20, 1.8  # an interaction's units at level 1, and for each level more
RIDGE_SLOPE, SLOPE_GROWTH = 1.2, 2.3  # likewise, along a direction of variance 1
RIDGE_LEVELS = 6
PLACING_ROWS = 3000  # enough to centre and scale an interaction's units
WIDE_BUMPS, BUMP_LEVELS = 5, 4  # on a circle; narrower bumps would pass MAX_SLOPE
GOLDEN_ANGLE = np.pi * (3 - 5**0.5)
SEVERAL = -1
_PRIMES = 2, 3, 5, 7, 11, 13, 17, 19, 23


class Key(NamedTuple):
    """Names a block of units that share one prior."""

    term: FeatureSet
    column: int  # the one that it reads, a feature's first flag, or SEVERAL
    level: int  # 0 is straight


class Units(NamedTuple):
    """Either tanh units or linear terms."""

    columns: Array
    network: Network  # on only those columns

    @classmethod
    def of(cls, columns: Array, w1: Array, centres: Array, slopes: Array) -> Self:
        return cls(columns, Network.of(w1 * slopes, -slopes * centres, np.ones(len(slopes)), 0.0))

    @property
    def size(self) -> int:
        return self.network.n_units or len(self.columns)

    def packed(self) -> PackedNet:
        """On all the encoded columns."""
        net, columns = pack(self.network), self.columns.astype(np.int32)
        return net._replace(
            link_input=columns[net.link_input], linear_input=columns[net.linear_input]
        )

    def widened(self, n_columns: int) -> Network:
        """Return the units on all the encoded columns."""
        w1 = np.zeros((n_columns, self.network.n_units), np.float32)
        w1[self.columns] = self.network.w1
        return Network.of(w1, self.network.b1, self.network.w2, 0.0)


class Dictionary:
    """Every unit has more than a handful of rows on each side of its centre."""

    def __init__(self, x: Array, layout: Layout) -> None:
        self._x, self._layout = x, layout  # x has shape (encoded columns, rows)
        self._few = handful(x.shape[1])
        self.units, self.main_keys = cache(self._make_units), cache(self._make_main_keys)
        self.packed = cache(lambda key: self.units(key).packed())
        self._distinct, self.inputs = cache(self._count_distinct), cache(self._find_inputs)

    def values(self, column: int) -> Array:
        """A cosine's column stands for the angle, and its sine's is never named."""
        if self._layout.is_angle[column]:
            return np.arctan2(self._x[column + 1], self._x[column])
        return self._x[column]

    def _count_distinct(self, column: int) -> tuple[Array, Array]:
        return np.unique(self.values(column), return_counts=True)

    def _off_mode(self, column: int) -> int:
        return self._x.shape[1] - int(self._distinct(column)[1].max())

    def _own(self, feature: int, wanted: Array) -> list[int]:
        own = (self._layout.feature_of == feature) & ~self._layout.is_sine
        columns = np.flatnonzero(wanted & own).tolist()
        # The layout has judged the flags, and by more rows than these.
        return [c for c in columns if self._layout.is_flag[c] or self._off_mode(c) > self._few]

    def _find_inputs(self, feature: int) -> tuple[list[int], list[int]]:
        """Return the numbers and the flags that an interaction may read."""
        layout = self._layout
        flags = self._own(feature, layout.is_flag)
        common = [column for column in flags if self._off_mode(column) > 4 * self._few]
        return self._own(feature, layout.for_units & ~layout.is_flag), common

    def _make_main_keys(self, feature: int) -> list[Key]:
        layout, term = self._layout, (feature,)
        straight = self._own(feature, layout.for_lines & ~layout.is_flag)
        keys = [Key(term, c, 0) for c in straight + self._own(feature, layout.is_flag)[:1]]
        numbers = self.inputs(feature)[0]
        for column in numbers:
            gaps = len(self._distinct(column)[0]) - 1
            if gaps > 1 or not layout.for_lines[column]:
                keys.append(Key(term, column, 1))
            coarser = len(WIDE_STEPS) // 2
            for level, count in STEP_COUNTS.items():
                is_placeable = level <= BUMP_LEVELS or not layout.is_angle[column]
                if coarser < gaps and count * self._few < self._x.shape[1] and is_placeable:
                    keys.append(Key(term, column, level))
                coarser = count
        return keys + list(self.ridge_keys(term) if len(numbers) > 1 else ())

    def ridge_keys(self, term: FeatureSet) -> Iterator[Key]:
        """A date's cycles act together as the features of an interaction do."""
        if all(any(self.inputs(feature)) for feature in term):
            yield from (Key(term, SEVERAL, level + 1) for level in range(RIDGE_LEVELS))

    def anchor_keys(self, feature: int) -> list[Key]:
        """The blocks that an interaction is kept clear of. A skewed number's line is left out,
        since its long tail would pass into the interaction."""
        keys = (key for key in self.main_keys(feature) if key.column != SEVERAL)
        return [key for key in keys if key.level <= 2 and self._layout.for_units[key.column]]

    def _make_units(self, key: Key) -> Units:
        if key.column == SEVERAL:
            return self._ridges(key)
        columns = key.column + np.arange(1 + self._layout.is_angle[key.column])
        if key.level == 0:
            if self._layout.is_flag[key.column]:
                columns = np.array(self._own(key.term[0], self._layout.is_flag))
            lines = Network.constant(len(columns), 0.0)
            return Units(columns, replace(lines, slope_mask=~lines.slope_mask))
        if len(columns) == 2:
            return Units.of(columns, *self._bumps(key))
        centres, slopes = self._wide(key.column) if key.level == 1 else self._steps(key)
        return Units.of(columns, np.ones((1, 1)), centres, slopes)

    def _gaps(self, column: int, count: int) -> tuple[Array, Array]:
        """Return the midpoints between distinct values, and how far along each is, from 0 to 1."""
        values, counts = self._distinct(column)
        below, n = np.cumsum(counts)[:-1], self._x.shape[1]
        # One very common value must not use up the steps.
        ranks = np.cumsum(np.minimum(counts, n / count))[:-1]
        usable = (below > self._few) & (n - below > self._few)
        middles, ranks = (values[1:] / 2 + values[:-1] / 2).astype(float)[usable], ranks[usable]
        if len(middles) < 2:
            return np.array([np.append(middles, 0.0)[0]]), np.zeros(1)
        by_rank, by_value = ((v - v[0]) / (v[-1] - v[0]) for v in (ranks, middles))
        return middles, RANK_SHARE * by_rank + (1 - RANK_SHARE) * by_value

    def _wide(self, column: int) -> tuple[Array, Array]:
        middles, places = self._gaps(column, len(WIDE_STEPS))
        centres = np.unique(np.interp(WIDE_STEPS, places, middles))
        slope = min(1.0, 4 / (float(np.ptp(centres)) or 1.0))
        return centres, np.full(len(centres), slope)

    def _steps(self, key: Key) -> tuple[Array, Array]:
        count = STEP_COUNTS[key.level]
        centres, places = self._gaps(key.column, count)
        if len(centres) > count:
            nearest = np.interp((np.arange(count) + 0.5) / count, places, np.arange(len(places)))
            centres = centres[np.unique(nearest.round().astype(int))]
        spacing = np.gradient(centres) if len(centres) > 1 else np.ones(1)
        return centres, np.minimum(1.6 / spacing, MAX_SLOPE)

    def _bumps(self, key: Key) -> tuple[Array, Array, Array]:
        """On a circle, a unit is high along an arc. Return directions, centres and slopes."""
        count = STEP_COUNTS.get(key.level, WIDE_BUMPS)
        angles, counts = self._distinct(key.column)
        angles = angles.astype(float)
        if len(angles) > count:
            ranks = np.cumsum(np.minimum(counts, self._x.shape[1] / count))
            places = RANK_SHARE * ranks / ranks[-1] + (1 - RANK_SHARE) * (angles / np.pi + 1) / 2
            angles = np.unique(np.interp((np.arange(count) + 0.5) / count, places, angles))
        gaps = np.diff(angles, append=angles[0] + 2 * np.pi)
        spacing = np.clip((gaps + np.roll(gaps, 1)) / 2, 0.03, 1.5)
        slopes = np.minimum(1.2 / (spacing * np.sin(0.75 * spacing)), MAX_SLOPE)
        return np.array([np.cos(angles), np.sin(angles)]) / RADIUS, np.cos(0.75 * spacing), slopes

    def _ridges(self, key: Key) -> Units:
        """Units across the features, with directions and centres from a Halton sequence."""
        inputs = [self.inputs(feature) for feature in key.term]
        if len(inputs) == 1:
            inputs = [([column], []) for column in inputs[0][0]]
        widest = max(len(numbers) + len(flags) / 4 for numbers, flags in inputs)
        count = RIDGE_COUNT * COUNT_GROWTH ** (key.level - 1) * min(max(widest, 1), 3)
        count = round(count * (1.5 if len(inputs) > 2 else 1))
        points = _halton(1 + 37 * key.level, count, 2 * len(inputs) + 1)
        picked = [self._pick(*own, points[-1 - i]) for i, own in enumerate(inputs)]
        columns, places = np.unique(picked, return_inverse=True)
        places, x = places.reshape(len(inputs), count), self._x[columns, :PLACING_ROWS]
        directions = _directions(points[1:], len(inputs))
        angles = np.flatnonzero(self._layout.is_angle[columns])
        if len(columns) == len(inputs) and not (self._layout.is_flag[columns].any() or len(angles)):
            # The gap between correlated features deserves as many units as their sum.
            sizes, axes = np.linalg.eigh(np.cov(x))
            directions = (axes / np.sqrt(sizes + 0.02)) @ axes.T @ directions
        w1 = np.zeros((len(columns), count), np.float32)
        w1[places, np.arange(count)] = directions
        if len(angles):  # each unit faces another way on the circle
            phases = GOLDEN_ANGLE * np.arange(count) * (1 + np.arange(len(angles)))[:, None] ** 0.5
            w1 = np.vstack([w1, w1[angles] * np.sin(phases)], dtype=np.float32)
            w1[angles] *= np.cos(phases)
            columns = np.append(columns, columns[angles] + 1)
            x = self._x[columns, :PLACING_ROWS]
        sums = np.sort(w1.T @ x, axis=1)
        n, edge = x.shape[1], 4 * self._few
        ranks = (edge + points[0] * max(n - 1 - 2 * edge, 0)).astype(int).clip(0, n - 1)
        centres = sums[np.arange(count), ranks]
        # A rare flag has little variance, but its two values lie as far apart as any flag's.
        floor = np.abs(w1[self._layout.is_flag[columns]]).sum(axis=0) * FLAG_SCALE / 2
        spreads = np.maximum(sums.std(axis=1), floor + 1e-3)
        slopes = RIDGE_SLOPE * SLOPE_GROWTH ** (key.level - 1) / spreads
        return Units.of(columns, w1, centres, slopes)

    def _pick(self, numbers: list[int], flags: list[int], points: Array) -> Array:
        """Choose one of a feature's columns for each unit; commoner levels more often."""
        shares = [(self._off_mode(flag) / self._x.shape[1]) ** 0.5 for flag in flags]
        odds = np.cumsum([2.0] * len(numbers) + shares)
        return np.array(numbers + flags)[np.searchsorted(odds, points * odds[-1])]


@lru_cache(256)
def _halton(start: int, count: int, dimensions: int) -> Array:
    """Return points of shape (dimensions, count) that fill the unit cube evenly."""
    bases = np.array(_PRIMES[:dimensions])[:, None]
    rest, points, unit = np.arange(start, start + count) + 0 * bases, 0.0, 1.0
    while rest.any():
        unit = unit / bases
        rest, digits = np.divmod(rest, bases)
        points = points + digits * unit
    return np.asarray(points)


def _directions(points: Array, dimensions: int) -> Array:
    """Spread unit vectors over half a circle or sphere: tanh is odd, so that is all of them."""
    angles = np.pi * (points[0] + 1e-3)  # never along an axis, where a feature would drop out
    around = np.array([np.cos(angles), np.sin(angles)])
    for extra in range(1, dimensions - 1):
        height = 2 * points[extra] - 0.999
        around = np.vstack([around * np.sqrt(np.maximum(1 - height**2, 1e-4)), height])
    return around
