"""Reads the formats that carry their own types."""

import warnings
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa

BATCH_CELLS = 1 << 22

Keep = Callable[[list[str]], list[str]]  # chooses the columns to read


def batch_rows(n_columns: int) -> int:
    return max(256, min(BATCH_CELLS // max(n_columns, 1), 1 << 18))


def _frame(batch: pa.RecordBatch) -> pd.DataFrame:
    return batch.to_pandas(date_as_object=False, ignore_metadata=True, split_blocks=True)


def _data_columns(schema: pa.Schema) -> list[str]:
    return [name for name in schema.names if not name.startswith("__index_level_")]


def read_parquet(path: Path, keep: Keep) -> Iterator[pd.DataFrame]:
    from pyarrow import parquet

    with parquet.ParquetFile(path, pre_buffer=False, buffer_size=1 << 20) as file:
        columns = keep(_data_columns(file.schema_arrow))
        for batch in file.iter_batches(
            batch_rows(len(columns)), columns=columns, use_threads=False
        ):
            yield _frame(batch)


def read_arrow(path: Path, keep: Keep) -> Iterator[pd.DataFrame]:
    with pa.OSFile(str(path)) as file:
        is_file = file.read(6) == b"ARROW1"
        file.seek(0)
        reader = pa.ipc.open_file(file) if is_file else pa.ipc.open_stream(file)
        columns = keep(_data_columns(reader.schema))
        step = batch_rows(len(columns))
        for batch in map(reader.get_batch, range(reader.num_record_batches)) if is_file else reader:
            for start in range(0, len(batch), step):
                yield _frame(batch.select(columns).slice(start, step))


def read_npy(path: Path, keep: Keep) -> Iterator[pd.DataFrame]:
    def mapped() -> np.ndarray:
        return np.load(path, mmap_mode="r", allow_pickle=False)

    shape, fields = mapped().shape, mapped().dtype.names
    if len(shape) != (1 if fields else 2):
        raise ValueError(f"{path} must hold a matrix or a record array, but has shape {shape}")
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
        raise ValueError(f"reading {path} needs the package rdata: pip install rdata") from None
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about R classes that it leaves as plain vectors
        try:
            read = rdata.read_rds if path.suffix.lower() == ".rds" else rdata.read_rda
            content = read(path)
        except (NotImplementedError, ValueError, EOFError) as error:
            raise ValueError(f"{path} is not an R file that can be read: {error}") from None
    objects = list(content.values()) if isinstance(content, dict) else [content]
    frames = [item for item in objects if isinstance(item, pd.DataFrame)]
    if len(frames) != 1:
        raise ValueError(f"{path} must hold one data frame, but holds {len(frames)}")
    frame = frames[0].rename(columns=str).reset_index(drop=True)
    frame, step = frame[keep(list(frame.columns))], batch_rows(frame.shape[1])
    for start in range(0, len(frame), step):
        yield frame.iloc[start : start + step]
