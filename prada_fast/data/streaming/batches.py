"""Applies a fitted model's work to a table, or to a source batch by batch."""

from collections.abc import Callable, Iterator
from typing import Any, TypeVar

from prada_fast.data.features.encoder import Encoder
from prada_fast.data.notices import warning_once
from prada_fast.data.reading.options import ReadingNotes
from prada_fast.data.reading.source import as_source
from prada_fast.data.streaming.spool import read_ahead
from prada_fast.data.table import Table, as_table

T = TypeVar("T")


def map_tables(
    work: Callable[[Table], T], X: Any, encoder: Encoder, notes: ReadingNotes | None = None
) -> Iterator[T]:
    if (source := as_source(X)) is None:
        return iter([work(as_table(X))])
    frames = source.read(encoder.hints, notes or ReadingNotes())
    return warning_once(work, map(as_table, read_ahead(frames)))
