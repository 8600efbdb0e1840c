"""Sums over the cells of grids, in the form that csrc/core/cells.h describes."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from prada_fast import _native
from prada_fast.network import Array

FOLDS = 256  # the entries of a fold column are under this


@dataclass(frozen=True, eq=False)
class Axis:
    """A value falls in an even slot from `low` on, and `bin_of` has each slot's bin. Its last
    entry is for the rows whose `missing` flag is set."""

    column: int
    bin_of: Array  # int32
    bins: int
    low: float = 0.0
    scale: float = 1.0  # slots for each unit of the value
    sine: int = -1  # unless -1, `column` is a cosine, and the value is `place_on_circle`
    missing: int = -1

    def bins_of(self, x: Array) -> Array:
        """As the kernels find them. `x` has shape (rows, columns)."""
        values = x[:, self.column]
        if self.sine >= 0:
            values = place_on_circle(values, x[:, self.sine])
        places = (values - np.float32(self.low)) * np.float32(self.scale)
        slots = np.fmin(np.fmax(places, 0), len(self.bin_of) - 2).astype(int)  # NaN is in slot 0
        if self.missing >= 0:
            slots[x[:, self.missing] > 0] = -1
        return self.bin_of[slots]


def place_on_circle(cosine: Array, sine: Array) -> Array:
    """From -1 to 3, and rising with the angle."""
    height = sine / (np.abs(cosine) + np.abs(sine) + np.float32(1e-30))
    return np.where(cosine < 0, 2 - height, height)


class CellSums:
    """Each grid crosses some axes. Its cells have the sums of a value and of a weight, apart for
    each of `parts`: a row's entry in `fold_column`, modulo that number.

    Grid k sums line `value_of[k]` of the values, and by default the only one.
    """

    def __init__(
        self,
        grids: Sequence[Sequence[Axis]],
        parts: int = 1,
        fold_column: int = 0,
        value_of: Sequence[int] | None = None,
    ) -> None:
        self.axes = list(dict.fromkeys(axis for grid in grids for axis in grid))
        place_of = {axis: place for place, axis in enumerate(self.axes)}
        self.grid_axis = np.array([place_of[axis] for grid in grids for axis in grid], np.int32)
        self.grid_start = np.cumsum([0, *map(len, grids)], dtype=np.int32)
        self.value_of = np.array(value_of or [0] * len(grids), np.int32)
        self.parts, self.fold_column = parts, fold_column
        self._shapes = [(*(axis.bins for axis in grid), parts, 2) for grid in grids]
        self._starts = np.cumsum([0, *map(math.prod, self._shapes)])
        self.size = int(self._starts[-1])
        self.cells = np.zeros(self.size)
        self.lines, self.values, self.weight = 1, np.zeros(0), np.zeros(0)  # of the present call

    def __getitem__(self, grid: int) -> Array:
        """Return shape (bins of each axis..., parts, 2)."""
        return self.cells[self._starts[grid] : self._starts[grid + 1]].reshape(self._shapes[grid])


class Agreement(NamedTuple):
    """As in csrc/cpu/cells.h. Each has a line for every subset of the axes, by its bits."""

    by_pair: Array  # (subsets, pairs of parts)
    variance: Array
    noise: Array
    compared: Array
    occupied: Array


def agreement(cells: Array, shifts: Sequence[int]) -> Agreement:
    """First merge each axis's bins in runs of 2 ** its shift."""
    found = _native.agreement(cells.reshape(-1), cells.shape[:-2], shifts, cells.shape[-2])
    return Agreement(found[:, :-4], *found[:, -4:].T)
