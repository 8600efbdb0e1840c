"""Applies a fitted model's work to a table, or to a source batch by batch."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any, TypeVar

import pandas as pd

from prada_fast.data.features.encoder import Encoder
from prada_fast.data.notices import warning_once
from prada_fast.data.reading.options import VERBATIM, ReadingNotes
from prada_fast.data.reading.source import as_source
from prada_fast.data.streaming.far_rows import FarRows
from prada_fast.data.streaming.spool import read_ahead
from prada_fast.data.table import Table, as_table, find_name, plain_name

T = TypeVar("T")


def map_tables(
    work: Callable[[Table], T],
    X: Any,
    encoder: Encoder,
    notes: ReadingNotes | None = None,
    keep: Sequence[str] = (),
    far: FarRows | None = None,
) -> Iterator[T]:
    """With `far`, any warning of rows outside the training range follows the last batch."""

    def with_kept(table: Table) -> Table:
        """A kept column that is no feature must not count where columns match by position."""
        if not keep:
            return table
        columns = dict(zip(table.names, table.columns, strict=True))
        names = [find_name(name, table.names) for name in keep]
        kept = {
            name: pd.Series(columns.get(VERBATIM + name, columns[name])).array for name in names
        }
        others = set(map(plain_name, names)).difference(map(plain_name, encoder.columns))
        rest = [
            n for n in table.names if not n.startswith(VERBATIM) and plain_name(n) not in others
        ]
        return replace(table.select(rest), kept=pd.DataFrame(kept))

    def then_warning(results: Iterable[T]) -> Iterator[T]:
        yield from results
        if far:
            far.warn()

    work = far.counting(work) if far else work
    if (source := as_source(X)) is None:
        return iter(list(then_warning([work(with_kept(as_table(X)))])))
    frames = source.read(replace(encoder.hints, verbatim=keep), notes or ReadingNotes())
    tables = (with_kept(as_table(frame)) for frame in read_ahead(frames))
    return then_warning(warning_once(work, tables))
