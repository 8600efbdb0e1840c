"""A table that is read in batches."""

import copy
import glob
import os
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from prada_fast.data.limits import check_column_count
from prada_fast.data.reading import binary
from prada_fast.data.reading.options import ColumnHints, ReadingNotes, ReadOptions
from prada_fast.data.reading.parser import ColumnParser
from prada_fast.data.reading.text import Cells, read_sheet, read_text
from prada_fast.data.table import as_table, find_name, plain_name, quoted
from prada_fast.data.values import kind_of, with_missing

_BY_SIGNATURE = {
    b"PAR1": binary.read_parquet,
    b"ARRO": binary.read_arrow,
    b"\xff\xff\xff\xff": binary.read_arrow,
    b"\x93NUM": binary.read_npy,
}
_R_SUFFIXES, _SHEET_SUFFIXES = {".rdata", ".rda", ".rds"}, {".xlsx", ".xlsm", ".xls", ".ods"}
_BINARY_SUFFIXES = {".parquet", ".pq", ".arrow", ".feather", ".ipc", ".npy"}
_TEXT_SUFFIXES = {".csv", ".tsv", ".txt", ".dat", ".data", ".gz", ".bz2", ".zst"}
_DATA_SUFFIXES = _R_SUFFIXES | _SHEET_SUFFIXES | _BINARY_SUFFIXES | _TEXT_SUFFIXES


class Source:
    """Files, or any re-iterable source of batches, as one table.

    Parameters
    ----------
    data : path, list of paths, or iterable of tables
        A path is a file, a glob or a folder. Parquet, Arrow, .npy, delimited text (also
        compressed), spreadsheets and R files are read. A batch is anything that `fit` takes as X.
    drop : list of str
        Columns to leave out.
    na_values : list of str or float
        More values that mean missing.
    header : bool or None
    encoding, delimiter : str or None
    decimal : ".", "," or None
    date_order : "dmy", "mdy" or None
        These five describe text files. None works it out, and refuses to guess.

    Attributes
    ----------
    files : list of Path
    """

    def __init__(
        self,
        data: Any,
        *,
        drop: Sequence[str] = (),
        na_values: Sequence[str | float] = (),
        header: bool | None = None,
        encoding: str | None = None,
        delimiter: str | None = None,
        decimal: str | None = None,
        date_order: str | None = None,
    ) -> None:
        missing = [str(value) for value in np.atleast_1d(np.array(na_values, dtype=object))]
        text = {"encoding": encoding, "delimiter": delimiter, "decimal": decimal}
        self.options = ReadOptions(header, date_order=date_order, na_values=missing, **text)
        self.drop = [drop] if isinstance(drop, str) else list(drop)
        self.files = _find_files(data) if _is_paths(data) else []
        self._batches = None if self.files else data
        if not self.files and not isinstance(data, Iterable):
            raise TypeError(f"a Source needs paths or an iterable of batches, not {type(data)}")

    @property
    def is_cheap_to_reread(self) -> bool:
        return bool(self.files) and all(path.suffix in _BINARY_SUFFIXES for path in self.files)

    def holds_labels(self, column: str) -> bool:
        """Return whether a column begins with booleans, or with text that is not mostly numbers."""
        try:
            for frame in self.read(ColumnHints({column: None}, only_known=True), ReadingNotes()):
                values = frame[find_name(column, list(frame.columns))].dropna().astype(object)
                if len(values):
                    if pd.api.types.infer_dtype(values) == "boolean":
                        return True
                    words = pd.to_numeric(values, errors="coerce").isna()
                    return kind_of(values) == "category" and bool(words.mean() >= 0.5)
        except ValueError:  # reading the whole table will say more of the cause
            pass
        return False

    def share(self, rank: int, size: int) -> Self | None:
        """Deal out the files, largest first, each to the rank that has least so far."""
        loads, own = [0] * size, set()
        for place, path in sorted(enumerate(self.files), key=lambda item: -item[1].stat().st_size):
            taker = loads.index(min(loads))
            loads[taker] += path.stat().st_size + 1
            own |= {place} if taker == rank else set()
        share = copy.copy(self)
        share.files = [self.files[place] for place in sorted(own)]
        return share if own else None

    def read(self, hints: ColumnHints, notes: ReadingNotes) -> Iterator[pd.DataFrame]:
        """Yield frames that all have the first one's columns."""
        kinds = {plain_name(name): kind for name, kind in hints.kinds.items()}
        options = replace(self.options, na_values=[*self.options.na_values, *hints.na_values])
        zoned = set(map(plain_name, hints.zoned))
        verbatim = set(map(plain_name, hints.verbatim))
        kinds |= {name: "category" for name in verbatim if name not in kinds}
        parser = ColumnParser(
            options,
            lambda name: hints.kinds.get(name) or kinds.get(plain_name(name)),
            zoned,
            verbatim,
        )
        keep = partial(_chosen, drop=[*self.drop], only=set(kinds) if hints.only_known else None)
        first: list[str] | None = None
        for label, frames in self._parts(keep, parser, notes):
            for frame in frames:
                _check_width(label, notes.headerless_width, hints.headerless_widths)
                if len(frame):
                    first = list(frame.columns) if first is None else first
                    yield _mark_missing(_aligned(frame, first, label), options.na_values)
        if first is None:
            raise ValueError(f"{quoted(map(str, self.files)) or 'the source'} has no data rows")

    def _parts(
        self, keep: binary.Keep, parser: ColumnParser, notes: ReadingNotes
    ) -> Iterator[tuple[str, Iterable[pd.DataFrame]]]:
        for number, batch in enumerate(self._batches if self._batches is not None else (), start=1):
            if len(batch):
                frame = as_table(batch).to_frame()
                yield f"batch {number}", [frame[keep(list(frame.columns))]]
        for path in self.files:
            yield str(path), self._read_file(path, keep, parser, notes)

    def _read_file(
        self, path: Path, keep: binary.Keep, parser: ColumnParser, notes: ReadingNotes
    ) -> Iterator[pd.DataFrame]:
        with path.open("rb") as file:
            signature = file.read(4)
        suffix = path.suffix.lower()
        read_typed = binary.read_r if suffix in _R_SUFFIXES else _BY_SIGNATURE.get(signature)
        try:
            if read_typed:
                yield from read_typed(path, keep)
            elif suffix in _BINARY_SUFFIXES:
                raise ValueError(f"{path} does not begin as a {suffix} file does")
            else:
                read = read_sheet if suffix in _SHEET_SUFFIXES else read_text
                yield from _typed(read(path, self.options, notes), keep, parser)
        except (pa.ArrowException, OSError) as error:
            raise ValueError(f"{path} cannot be read: {error}") from None


def as_source(X: Any) -> Source | None:
    """Return None for a table that is all in memory."""
    if isinstance(X, np.ndarray | pd.DataFrame):
        return None
    if isinstance(X, Source):
        return X
    if isinstance(X, list | tuple):
        in_batches = bool(X) and all(len(getattr(item, "shape", ())) == 2 for item in X[:2])
    else:
        is_table = hasattr(X, "shape") or hasattr(X, "__array__")
        in_batches = isinstance(X, Iterable) and not is_table and not isinstance(X, dict)
    return Source(X) if in_batches or _is_paths(X) else None


def _is_paths(data: Any) -> bool:
    items = data if isinstance(data, list | tuple) else [data]
    return bool(items) and all(isinstance(item, str | os.PathLike) for item in items)


def _find_files(data: Any) -> list[Path]:
    files = []
    for item in data if isinstance(data, list | tuple) else [data]:
        path = Path(item).expanduser()
        if path.is_dir():
            # Names that start with _ or . are other programs' markers, backups and drafts.
            inside = (
                p
                for p in path.rglob("*")
                if p.suffix.lower() in _DATA_SUFFIXES
                and not any(part[0] in "_." for part in p.relative_to(path).parts)
            )
            found = sorted(p for p in inside if p.is_file())
        elif path.exists() and not path.is_file():
            raise ValueError(f"{item} is a pipe or a device; save the data to a file first")
        else:
            matches = [str(path)] if path.exists() else glob.glob(str(path), recursive=True)
            found = sorted(map(Path, matches))
        if not found:
            raise FileNotFoundError(2, "No such file, or no data files in it", str(item))
        files += found
    return files


def _chosen(names: list[str], drop: list[str], only: set[str] | None) -> list[str]:
    check_column_count(len(names))
    dropped = {find_name(name, names) for name in drop}
    chosen = [n for n in names if n not in dropped and (only is None or plain_name(n) in only)]
    if len(set(chosen)) < len(chosen):
        doubled = (name for name in chosen if chosen.count(name) > 1)
        raise ValueError(f"the data have more than one column named {quoted(doubled)}")
    return chosen or names[:1]  # with no column at all, the rows could not be counted


def _typed(cells: Cells, keep: binary.Keep, parser: ColumnParser) -> Iterator[pd.DataFrame]:
    parser.start_file(cells.delimiter)
    before, places = 0, None
    for block in cells.blocks:
        if places is None:  # a column without a name counts only if it has values
            has_values = (pc.any(pc.not_equal(column, "")).as_py() for column in block)
            pairs = enumerate(zip(cells.names, has_values, strict=True))
            named = [(name or f"column {i + 1}", i) for i, (name, used) in pairs if name or used]
            places = {name: dict(named)[name] for name in keep([name for name, _ in named])}
        columns = {name: block[i] for name, i in places.items()}
        yield parser.convert(columns, lambda row, before=before: cells.place(before + row))  # type: ignore[misc]
        before += len(block[0])


def _aligned(frame: pd.DataFrame, names: list[str], label: str) -> pd.DataFrame:
    if list(frame.columns) == names:
        return frame
    own = {plain_name(name): name for name in frame.columns}
    if differing := sorted(set(own) ^ set(map(plain_name, names))):
        raise ValueError(
            f"{label} differs from what came before in the columns {quoted(differing)}"
        )
    return frame[[own[plain_name(name)] for name in names]].set_axis(names, axis=1)


def _mark_missing(frame: pd.DataFrame, na_values: Sequence[str]) -> pd.DataFrame:
    columns = {name: with_missing(column, na_values) for name, column in frame.items()}
    return pd.DataFrame(columns, copy=False) if na_values else frame


def _check_width(label: str, width: int | None, allowed: Collection[int]) -> None:
    if width is not None and allowed and width not in allowed:
        raise ValueError(
            f"{label} has no header and {width} columns, but the model's file had {max(allowed)}, "
            "so they cannot be matched by position"
        )
