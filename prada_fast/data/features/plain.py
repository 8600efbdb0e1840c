"""Columns on which networks with links by level are plain ones, for users and for the exports."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from prada_fast.data.features.layout import Layout
from prada_fast.network import Array, Network


class PlainColumn(NamedTuple):
    source: int  # an encoded column
    table: Array | None = None  # the weight to look up for each of its codes
    n_uses: int = 0  # of the table


class PlainColumns:
    """The encoded columns, with one for each distinct link by level in place of those of codes."""

    def __init__(self, layout: Layout, networks: Iterable[Network]) -> None:
        self._is_level = layout.is_level
        links = (link for network in networks for link in network.level_links())
        uses = Counter(_key(column, table) for column, _, table in links)
        found = {(c, b""): PlainColumn(c) for c in np.flatnonzero(~layout.is_level).tolist()}
        for (column, data), count in uses.items():
            found[column, data] = PlainColumn(column, np.frombuffer(data, np.float32), count)
        keys = sorted(found, key=lambda key: key[0])
        self.columns = [found[key] for key in keys]
        self._places = {key: place for place, key in enumerate(keys)}
        self._sources = np.array([column.source for column in self.columns], int)

    def place_of(self, column: int) -> int:
        """Of an encoded column that holds no codes."""
        return self._places[column, b""]

    def network(self, network: Network) -> Network:
        """Return the same function of these columns. It must be part of a given network."""
        if not self._is_level.any():
            return replace(network, by_level=None)
        links, sources = network.level_links(), self._sources
        read = network.mask[self._is_level].sum() + network.slope_mask[self._is_level].sum()
        assert read == len(links), "a level's code is read as a number"
        mask = network.mask[sources] & ~self._is_level[sources, None]
        for column, unit, table in links:
            mask[self._places[_key(column, table)], unit] = True
        lines = network.slopes[sources], mask, network.slope_mask[sources]
        return Network.of(network.w1[sources], network.b1, network.w2, network.b2, *lines)

    def values(self, x: Array) -> Array:
        """From shape (rows, encoded columns) to (rows, these), both in Fortran order."""
        if not self._is_level.any():
            return x
        codes = {c: x[:, c].astype(np.intp) for c in np.flatnonzero(self._is_level).tolist()}
        values = np.empty((len(self.columns), len(x)), np.float32)
        for place, (source, table, _) in enumerate(self.columns):
            values[place] = x[:, source] if table is None else table[codes[source]]
        return values.T


def _key(column: int, table: Array) -> tuple[int, bytes]:
    return column, np.asarray(table, np.float32).tobytes()
