"""Reads the formats that carry their own types."""

import warnings
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa

from prada_fast.data.arrow import data_columns, plain_frame, range_indexes
from prada_fast.errors import InputError

BATCH_CELLS = 1 << 22

Keep = Callable[[list[str]], list[str]]  # chooses the columns to read


def batch_rows(n_columns: int) -> int:
    return max(256, min(BATCH_CELLS // max(n_columns, 1), 1 << 18))


def _frames(
    schema: pa.Schema,
    n_rows: int,
    keep: Keep,
    batches: Callable[[list[str]], Iterable[pa.RecordBatch]],
) -> Iterator[pd.DataFrame]:
    indexes, stored = range_indexes(schema, n_rows), data_columns(schema)
    columns, done = keep([*stored, *indexes]), 0
    for batch in batches([name for name in columns if name not in indexes] or stored[:1]):
        frame = plain_frame(batch)
        for name in indexes.keys() & columns:
            frame[name] = indexes[name][done : done + len(batch)]
        yield frame
        done += len(batch)


def read_parquet(path: Path, keep: Keep) -> Iterator[pd.DataFrame]:
    from pyarrow import parquet

    # In nanoseconds, Spark's and Hive's times would wrap round past the year 2262.
    settings = {"pre_buffer": False, "buffer_size": 1 << 20, "coerce_int96_timestamp_unit": "us"}
    with parquet.ParquetFile(path, **settings) as file:

        def batches(columns: list[str]) -> Iterable[pa.RecordBatch]:
            return file.iter_batches(batch_rows(len(columns)), columns=columns, use_threads=False)

        yield from _frames(file.schema_arrow, file.metadata.num_rows, keep, batches)


def read_arrow(path: Path, keep: Keep) -> Iterator[pd.DataFrame]:
    with pa.OSFile(str(path)) as file:
        is_file = file.read(6) == b"ARROW1"
        file.seek(0)
        reader = pa.ipc.open_file(file) if is_file else pa.ipc.open_stream(file)

        def stored() -> Iterable[pa.RecordBatch]:
            return map(reader.get_batch, range(reader.num_record_batches)) if is_file else reader

        def batches(columns: list[str]) -> Iterator[pa.RecordBatch]:
            step = batch_rows(len(columns))
            for batch in stored():
                yield from (
                    batch.select(columns).slice(i, step) for i in range(0, len(batch), step)
                )

        indexes = (reader.schema.pandas_metadata or {}).get("index_columns", ())
        is_named = any(isinstance(index, dict) and index.get("name") for index in indexes)
        n_rows = sum(map(len, stored())) if is_file and is_named else -1
        yield from _frames(reader.schema, n_rows, keep, batches)


def read_npy(path: Path, keep: Keep) -> Iterator[pd.DataFrame]:
    def mapped() -> np.ndarray:
        return np.load(path, mmap_mode="r", allow_pickle=False)

    shape, fields = mapped().shape, mapped().dtype.names
    if len(shape) != (1 if fields else 2):
        raise InputError(f"{path} must hold a matrix or a record array, but has shape {shape}")
    names = list(fields) if fields else [f"x{i}" for i in range(shape[1])]
    columns, step = keep(names), batch_rows(len(names))
    for start in range(0, shape[0], step):
        part = mapped()[start : start + step]  # mapped afresh, so that read pages are let go
        by_name = dict(zip(names, (part[n] for n in names) if fields else part.T, strict=True))
        yield pd.DataFrame(
            {n: by_name[n].astype(by_name[n].dtype.newbyteorder("=")) for n in columns}
        )


def read_r(path: Path, keep: Keep) -> Iterator[pd.DataFrame]:
    """Read the one data frame of an .RData or .rds file."""
    try:
        import rdata
    except ImportError:
        raise InputError(f"reading {path} needs the package rdata: pip install rdata") from None
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about R classes that it leaves as plain vectors
        try:
            read = rdata.read_rds if path.suffix.lower() == ".rds" else rdata.read_rda
            content = read(path)
        except (NotImplementedError, ValueError, EOFError) as error:
            raise InputError(f"{path} is not an R file that can be read: {error}") from None
    objects = list(content.values()) if isinstance(content, dict) else [content]
    frames = [item for item in objects if isinstance(item, pd.DataFrame)]
    if len(frames) != 1:
        raise InputError(f"{path} must hold one data frame, but holds {len(frames)}")
    frame = frames[0].rename(columns=str).reset_index(drop=True)
    frame, step = frame[keep(list(frame.columns))], batch_rows(frame.shape[1])
    for start in range(0, len(frame), step):
        yield frame.iloc[start : start + step]
