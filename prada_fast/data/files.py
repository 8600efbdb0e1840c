"""Reads data files, and writes any file atomically."""

import os
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TextIO

import pandas as pd
import pyarrow as pa
from pyarrow import csv

from prada_fast.data.table import quoted


def read_frame(paths: Sequence[str]) -> pd.DataFrame:
    """Read comma-separated files that share a header. Spaces around names are dropped."""
    frames = [_read_csv(path) for path in paths]
    for path, frame in zip(paths, frames, strict=True):
        if differing := sorted(set(frame.columns) ^ set(frames[0].columns)):
            raise ValueError(f"{path} and {paths[0]} differ in the columns {quoted(differing)}")
    return pd.concat(frames, ignore_index=True)


def _read_csv(path: str) -> pd.DataFrame:
    try:
        table = csv.read_csv(path, convert_options=csv.ConvertOptions(strings_can_be_null=True))
        names = [name.strip() for name in table.column_names]
    except (pa.ArrowInvalid, UnicodeDecodeError) as error:
        raise ValueError(f"{path} is not a comma-separated UTF-8 file: {error}") from None
    if doubled := [name for name in names if names.count(name) > 1]:
        raise ValueError(f"{path} has more than one column named {quoted(doubled)}")
    if not table.num_rows:
        raise ValueError(f"{path} has no data rows")
    return table.rename_columns(names).to_pandas(date_as_object=False)


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[TextIO]:
    """Write a text file that takes the place of `path` only once it is whole and on disk."""
    if os.path.exists(path) and not os.path.isfile(path):  # a pipe or device must not be replaced
        with open(path, "w", encoding="utf-8", newline="") as stream:
            yield stream
        return
    target = Path(os.path.realpath(path))
    draft = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with draft.open("x", encoding="utf-8", newline="") as file:
            if target.exists():
                draft.chmod(target.stat().st_mode)
            yield file
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
    except OSError as error:
        raise OSError(error.errno, error.strerror, os.fspath(path)) from None
    finally:
        draft.unlink(missing_ok=True)
