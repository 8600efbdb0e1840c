"""Networks in a file: runs of units from one shared table, and arrays as float32 bytes."""

import numpy as np
from numpy.typing import ArrayLike

from prada_fast.network import Array, Network
from prada_fast.storage import schema
from prada_fast.storage.schema import require


def as_bytes(values: ArrayLike) -> bytes:
    return np.asarray(values, "<f4").tobytes()


def from_bytes(data: bytes, length: int, allow_nan: bool = False) -> Array:
    require(len(data) == 4 * length, "a list has the wrong length")
    values = np.frombuffer(data, "<f4").astype(np.float32)
    require((np.isfinite(values) | (allow_nan & np.isnan(values))).all(), "a weight is not finite")
    return values


class NetworkWriter:
    def __init__(self) -> None:
        self._places: dict[tuple[tuple[int, ...], bytes, bytes], int] = {}

    def write(self, network: Network) -> schema.Network:
        runs: list[tuple[int, int]] = []
        for mask, w1, b1 in zip(network.mask.T, network.w1.T, network.b1, strict=True):
            unit = tuple(np.flatnonzero(mask).tolist()), as_bytes(w1[mask]), as_bytes(b1)
            place = self._places.setdefault(unit, len(self._places))
            first, count = runs.pop() if runs and sum(runs[-1]) == place else (place, 0)
            runs.append((first, count + 1))
        lines = np.flatnonzero(network.slope_mask)
        slopes = as_bytes(network.slopes[lines])
        return schema.Network(runs, as_bytes(network.w2), lines.tolist(), slopes, network.b2)

    def units(self) -> schema.Units:
        """Return those of all the networks written."""
        columns = [list(unit[0]) for unit in self._places]
        w1, b1 = (b"".join(unit[part] for unit in self._places) for part in (1, 2))  # type: ignore[misc]
        return schema.Units(columns, w1, b1)


class NetworkReader:
    def __init__(self, units: schema.Units, n_columns: int) -> None:
        self._columns, self._n_columns = units.columns, n_columns
        ends = np.cumsum([len(columns) for columns in units.columns], dtype=int)
        self._w1 = np.split(from_bytes(units.w1, int(ends[-1:].sum())), ends[:-1])
        self._b1 = from_bytes(units.b1, len(ends))

    def read(self, entry: schema.Network) -> Network:
        w2 = from_bytes(entry.w2, sum(count for _, count in entry.units))
        units = [first + step for first, count in entry.units for step in range(count)]
        w1 = np.zeros((self._n_columns, len(units)), np.float32)
        for place, unit in enumerate(units):
            w1[self._columns[unit], place] = self._w1[unit]
        require(w1.any(axis=0).all(), "a unit has no input")
        slopes = np.zeros(self._n_columns, np.float32)
        slopes[entry.lines] = from_bytes(entry.slopes, len(entry.lines))
        return Network.of(w1, self._b1[units], w2, entry.b2, slopes)
