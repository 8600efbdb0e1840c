"""The columns that grown units read, and their bins.

Growth keeps its own narrow copy of the rows. A category is one column of codes there, however it
is encoded for the network, and the last column is the row's fold.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from prada_fast.data.features.layout import FLAG_SCALE, Layout
from prada_fast.data.features.scoring import MOVED_SHARE, ROWS_FOR_A_SITE
from prada_fast.engine.cells import Axis, place_on_circle
from prada_fast.network import Array
from prada_fast.training import budgets, choices

TRAIT_ROWS = 100_000  # a budget of time
SLOTS = 4096  # of a number's range: values in one slot are never told apart


@dataclass(frozen=True, eq=False)
class Input:
    """One feature. Its `numbers` are first in the narrow rows, from `start` on; then its code."""

    feature: int
    start: int
    numbers: Array  # encoded columns: a value or a cosine and a sine, and then any flags
    is_angle: bool
    has_flag: bool  # the last one's rows get a bin; another's lie in that of their value
    levels: int = 0  # of its code, with 0 for a level that is unseen or too rare
    code: int = -1  # the encoded column that holds the code, if there is one
    flags: Sequence[int] = ()  # or else those that the code is worked out from
    shares: Sequence[float] = ()  # of those flags

    @property
    def code_at(self) -> int:
        return self.start + len(self.numbers)

    @property
    def end(self) -> int:
        return self.code_at + bool(self.levels)


class Inputs:
    def __init__(self, layout: Layout, features: Sequence[int], x: Array) -> None:
        """`x` is a sample that has every level. Features that no unit may read are left out."""
        self.of_feature: dict[int, Input] = {}
        self.fold_column = 0
        for feature in features:
            if (own := _input(layout, feature, x, self.fold_column)).end > own.start:
                self.of_feature[feature], self.fold_column = own, own.end

    def narrowed(self, x: Array, folds: Array | None) -> Array:
        """Return shape (rows, columns) in Fortran order."""
        narrow = np.zeros((self.fold_column + 1, len(x)), np.float32)
        for own in self.of_feature.values():
            narrow[own.start : own.code_at] = x.T[own.numbers]
            if own.code >= 0:
                narrow[own.code_at] = x[:, own.code]
            for code, flag in enumerate(own.flags, start=1):
                narrow[own.code_at, x[:, flag] > 0] = code
        narrow[-1] = 0 if folds is None else folds
        return narrow.T


def _input(layout: Layout, feature: int, x: Array, start: int) -> Input:
    own = np.flatnonzero(layout.feature_of == feature)
    read = own[layout.for_units[own]]
    if len(own) > 1 and layout.is_flag[read].all():
        flags = own[layout.is_flag[own] & layout.for_units[own]].tolist()
        shares = [-float(x[:, flag].min()) / FLAG_SCALE for flag in flags]
        # A missing number may stand at a common value, and then has two flags.
        if len(flags) > 1 and (x[:, flags] > 0).sum(axis=1).max() <= 1:
            return Input(feature, start, read[:0], False, False, len(flags) + 1, -1, flags, shares)
    is_angle = len(read) > 1 and bool(layout.is_angle[read[0]])
    has_flag = len(read) > 1 and bool(layout.is_flag[read[-1]])
    code = next((c for c in own.tolist() if layout.levels.get(c, np.inf) <= budgets.GRID_CELLS), -1)
    return Input(feature, start, read, is_angle, has_flag, layout.levels.get(code, 0), code)


class Axes:
    """Cuts the inputs into bins, by a sample of the narrow rows."""

    def __init__(self, inputs: Inputs, x: Array, most_steps: Mapping[int, int]) -> None:
        self._inputs, self._x = inputs.of_feature, x
        self.most_steps = dict.fromkeys(self._traits(), choices.TRAIT_STEPS) | dict(most_steps)
        self.of_levels, self.of_number = cache(self._of_levels), cache(self._of_number)
        self._slots = cache(self._count_slots)

    def _traits(self) -> Iterator[int]:
        """Yield the numbers that a large category fixes, as a site does its coordinates. Sharp
        units in them would only single out the sites."""
        x = self._x[:TRAIT_ROWS]
        for site in (own for own in self._inputs.values() if own.code >= 0):
            codes, firsts, sites = np.unique(
                x[:, site.code_at], return_index=True, return_inverse=True
            )
            for own in self._inputs.values() if len(x) >= ROWS_FOR_A_SITE * len(codes) else ():
                if (
                    not own.levels
                    and np.mean(x[:, own.start] != x[firsts[sites], own.start]) <= MOVED_SHARE
                ):
                    yield own.feature

    def _of_levels(self, feature: int) -> Axis:
        own = self._inputs[feature]
        return Axis(own.code_at, np.arange(own.levels + 1, dtype=np.int32) % own.levels, own.levels)

    def _count_slots(self, feature: int) -> tuple[float, float, Array]:
        own = self._inputs[feature]
        values = self._x[:, own.start]
        if own.is_angle:
            values = place_on_circle(values, self._x[:, own.start + 1])
        if own.has_flag and (known := self._x[:, own.code_at - 1] <= 0).any():
            values = values[known]
        low = np.float32(values.min())
        scale = np.float32((SLOTS - 1) / max(float(values.max() - low), 1e-6))
        slots = ((values - low) * scale).astype(int)
        return float(low), float(scale), np.bincount(slots, minlength=SLOTS)

    def _of_number(self, feature: int, most: int) -> Axis:
        """At most so many bins, a power of two. Flagged rows come after as many as that, so
        that merging neighbours leaves them apart."""
        own, (low, scale, counts) = self._inputs[feature], self._slots(feature)
        seen = np.flatnonzero(counts)
        ranks = np.minimum(counts[seen], counts.sum() / most)  # a common value gets one bin
        ranks = (np.cumsum(ranks) - ranks / 2) / ranks.sum()
        places = choices.RANK_SHARE * ranks + (1 - choices.RANK_SHARE) * seen / SLOTS
        bins = np.arange(len(seen)) if len(seen) <= most else (places * most).astype(int)
        bins = np.unique(bins, return_inverse=True)[1]
        nearest = np.searchsorted((seen[1:] + seen[:-1]) / 2, np.arange(SLOTS))
        last = 1 << int(bins[-1]).bit_length() if own.has_flag else int(bins[-1])
        sine = own.start + 1 if own.is_angle else -1
        missing = own.code_at - 1 if own.has_flag else -1
        bin_of = np.append(bins[nearest], last).astype(np.int32)
        return Axis(own.start, bin_of, last + 1, low, scale, sine, missing)
