"""The rows that this process holds, and the passes that it can make over them."""

from collections.abc import Callable, Collection, Iterator
from functools import partial
from typing import Any

import numpy as np

from prada_fast.data.features.encoder import Encoder
from prada_fast.data.labeled import LabeledReader
from prada_fast.data.reading.options import ReadingNotes
from prada_fast.data.streaming.reservoir import Reservoir
from prada_fast.data.streaming.store import EncodedRows, RowStore, chunk_rows
from prada_fast.engine.interface import DeviceRows, Engine
from prada_fast.network import Array

# A module-level function of (engine, rows, chunk, *arguments), so that it can be sent to others.
Pass = Callable[..., Any]


class LocalRows:
    def __init__(self, engine: Engine, reader: LabeledReader | None = None, rank: int = 0) -> None:
        self.engine, self._reader, self._rank = engine, reader, rank
        self._chunks: RowStore | list[EncodedRows] = []

    def hold(self, chunk: EncodedRows) -> None:
        """Serve rows that are in memory already."""
        step = chunk_rows(chunk.x.shape[1])
        self._chunks = [chunk.take(slice(i, i + step)) for i in range(0, len(chunk.y), step)]

    def reservoir(self, categories: Collection[str], seed: int) -> tuple[Reservoir, ReadingNotes]:
        if self._reader is None:
            return Reservoir(), ReadingNotes()
        self._reader.first_position = self._rank << 48
        rng = np.random.default_rng([seed, self._rank])
        return Reservoir.of(self._reader.first_pass(), categories, rng), self._reader.notes

    def store(self, encoder: Encoder, left_out: Array, mean_weight: float) -> None:
        """Encode every row whose position is not in `left_out`."""
        if self._reader is not None:
            batches = (b.take(~np.isin(b.position, left_out)) for b in self._reader.again())
            encode = partial(
                EncodedRows.of, encoder=encoder, loss=self.engine.loss, mean_weight=mean_weight
            )
            self._chunks = RowStore(encode(b, encoder.encode(b.table)) for b in batches if len(b))

    def checksum(self) -> int:
        so_far = 0
        for chunk in self._chunks:
            so_far = chunk.checksum(so_far)
        return so_far

    def _loaded(self, chunk: EncodedRows, offsets: Array | None) -> DeviceRows:
        offset = None if offsets is None else offsets[chunk.site]
        return self.engine.load(chunk.x, chunk.y, chunk.weight, offset)

    def each(self, function: Pass, offsets: Array | None, arguments: Any) -> list[Any]:
        return [
            function(self.engine, self._loaded(c, offsets), c, *arguments) for c in self._chunks
        ]

    def total(
        self, function: Pass, shape: tuple[int, ...], offsets: Array | None, arguments: Any
    ) -> Array:
        total = np.zeros(shape)
        for chunk in self._chunks:
            total += function(self.engine, self._loaded(chunk, offsets), chunk, *arguments)
        return total

    def mixed(self, seed: int, offsets: Array | None) -> Iterator[DeviceRows]:
        assert isinstance(self._chunks, RowStore)
        return (self._loaded(chunk, offsets) for chunk in self._chunks.mixed(seed))
