"""Encoded rows, in memory or in a spool."""

import zlib
from collections.abc import Iterable, Iterator
from typing import NamedTuple, Self

import numpy as np

from prada_fast.data.features.encoder import Encoder
from prada_fast.data.labeled import LabeledTable
from prada_fast.data.streaming.spool import Spool, Stored, read_ahead
from prada_fast.network import Array

CHUNK_CELLS, MAX_CHUNK_ROWS = 1 << 22, 1 << 18


class EncodedRows(NamedTuple):
    x: Array  # (rows, columns) in Fortran order
    y: Array
    weight: Array | None = None
    site: Array | None = None  # the random effect's level
    follows: Array | None = None  # whether a row's error is correlated with the row's before
    offset: Array | None = None  # from the exposure
    folds: Array | None = None  # (rows, ways), in a sample whose rows share noise

    @classmethod
    def of(cls, examples: LabeledTable, x: Array, encoder: Encoder, mean_weight: float) -> Self:
        columns = dict(zip(encoder.columns, examples.table.columns, strict=True))
        site, runs, offset = encoder.site, encoder.runs, encoder.exposure_offsets(examples)
        return cls(
            x,
            encoder.target.encode(examples).astype(np.float32),
            None if examples.weight is None else (examples.weight / mean_weight).astype(np.float32),
            site=site.codes(columns[site.name]).astype(np.int32) if site else None,
            follows=runs.follows(columns[runs.name], examples.position) if runs else None,
            offset=None if offset is None else offset.astype(np.float32),
        )

    @classmethod
    def joined(cls, chunks: list[Self]) -> Self:
        if len(chunks) == 1:
            return chunks[0]
        fields = zip(*chunks, strict=True)
        return cls._make(
            None if f[0] is None else np.concatenate([a.T for a in f], -1).T for f in fields
        )

    def take(self, rows: Array | slice) -> Self:
        return type(self)._make(None if values is None else _take(values, rows) for values in self)

    def checksum(self, so_far: int) -> int:
        for values in self:
            if values is not None:
                so_far = zlib.crc32(np.ascontiguousarray(values.T).data, so_far)
        return so_far


def _take(values: Array, rows: Array | slice) -> Array:
    return values[rows] if isinstance(rows, slice) else values.T.take(rows, axis=-1).T


def chunk_rows(n_columns: int) -> int:
    return min(max(CHUNK_CELLS // max(n_columns, 1), 1024), MAX_CHUNK_ROWS)


class RowStore:
    """Chunks of about equal size, in the source's order."""

    def __init__(self, chunks: Iterable[EncodedRows]) -> None:
        self._spool = Spool()
        self._stored: list[list[Stored | None]] = []
        self._mixed: tuple[Spool, list[list[Stored | None]]] | None = None
        waiting: list[EncodedRows] = []
        for chunk in chunks:
            waiting.append(chunk)
            if sum(len(part.y) for part in waiting) > 0.6 * chunk_rows(chunk.x.shape[1]):
                self._put(waiting)
        if waiting:
            self._put(waiting)

    def _put(self, waiting: list[EncodedRows]) -> None:
        fields = EncodedRows.joined(waiting)
        self._stored.append([None if f is None else self._spool.put(f.T) for f in fields])
        waiting.clear()

    def __len__(self) -> int:
        return len(self._stored)

    def __iter__(self) -> Iterator[EncodedRows]:
        return self.after(0)

    def after(self, count: int) -> Iterator[EncodedRows]:
        get = self._spool.get
        return read_ahead(
            EncodedRows._make(f and get(f).T for f in fields) for fields in self._stored[count:]
        )

    def mixed(self, seed: int) -> Iterator[EncodedRows]:
        """Yield the rows in one fixed random order, in which every chunk is a fair sample.

        Each stored chunk is shuffled once; a mixed chunk then takes one slice from each of them.
        """
        if self._mixed is None:
            spool, rng = Spool(), np.random.default_rng(seed)
            shuffled = (chunk.take(rng.permutation(len(chunk.y))) for chunk in self)
            stored = [[None if f is None else spool.put(f) for f in chunk] for chunk in shuffled]
            self._mixed = spool, stored
        return read_ahead(self._mix(*self._mixed, seed))

    @staticmethod
    def _mix(spool: Spool, stored: list[list[Stored | None]], seed: int) -> Iterator[EncodedRows]:
        def piece(field: Stored, part: int) -> Array:
            return spool.get(field, *(field.shape[0] * i // len(stored) for i in (part, part + 1)))

        rng = np.random.default_rng(seed)
        for part in range(len(stored)):
            pieces = [EncodedRows._make(f and piece(f, part) for f in c) for c in stored]
            chunk = EncodedRows.joined(pieces)
            if len(chunk.y):
                yield chunk.take(rng.permutation(len(chunk.y)))
