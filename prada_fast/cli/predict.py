"""prada-fast predict"""

import re
import sys
from argparse import Namespace
from collections.abc import Callable, Iterable
from contextlib import ExitStack, nullcontext
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from prada_fast import InputError, ReadingNotes, load
from prada_fast.cli.common import check_outputs, say, say_what_was_read, source_of
from prada_fast.files import replacing, replacing_bytes
from prada_fast.text import one_line

# A file with such an ending would be taken for what it is not.
_OTHER_FORMATS = {
    ".arrow",
    ".feather",
    ".xlsx",
    ".xls",
    ".npy",
    ".json",
    ".jsonl",
    ".rds",
    ".rdata",
}
_OTHER_FORMATS |= {".gz", ".bz2", ".xz", ".zst", ".zip"}


def run(arguments: Namespace) -> None:
    source = source_of(arguments)
    check_outputs([arguments.out], [arguments.model, *source.files])
    model = load(arguments.model).set_params(device=arguments.device, n_jobs=arguments.jobs)
    notes, write = ReadingNotes(), _writer_for(arguments.out)
    extras = {name: getattr(arguments, name) for name in ("interval", "reasons", "toward", "keep")}
    frames = model.predict_batches(source, arguments.contributions, notes, **extras)
    say_what_was_read(write(frames, arguments.out), notes)


def _writer_for(path: str | None) -> Callable[[Iterable[pd.DataFrame], Any], int]:
    ending = Path(path or "").suffix.lower()
    if ending in _OTHER_FORMATS:
        say(f"warning: {path} gets plain CSV, whatever its ending; only .parquet is otherwise")
    return _write_parquet if ending in (".parquet", ".pq") else _write_csv


def _write_csv(frames: Iterable[pd.DataFrame], path: str | None) -> int:
    """Return the number of rows."""
    n_rows = 0
    with replacing(path) if path else nullcontext(sys.stdout) as file:
        for frame in frames:
            file.write(_csv(frame, header=not n_rows))
            n_rows += len(frame)
    return n_rows


def _write_parquet(frames: Iterable[pd.DataFrame], path: str) -> int:
    """Return the number of rows. The first batch sets the columns' types."""
    n_rows, writer = 0, None
    with replacing_bytes(path) as file, ExitStack() as stack:
        for frame in frames:
            table = pa.Table.from_pandas(frame, preserve_index=False).replace_schema_metadata()
            if writer is None:
                schema = pa.schema([field.with_type(_plain(field.type)) for field in table.schema])
                writer = stack.enter_context(pq.ParquetWriter(file, schema))
            try:
                writer.write_table(table.cast(schema))
            except pa.ArrowInvalid as error:
                raise InputError(f"a kept column changes its type: {error}") from None
            n_rows += len(frame)
    return n_rows


def _plain(kind: pa.DataType) -> pa.DataType:
    """Later batches may have more levels, or reasons where this one has none."""
    if pa.types.is_dictionary(kind):
        return _plain(kind.value_type)
    return pa.string() if pa.types.is_null(kind) else kind


def _csv(frame: pd.DataFrame, header: bool) -> str:
    """Semicolons, tabs and line ends inside a name are spelled out, since some spreadsheets would
    start a new cell there."""
    names = [_as_text(one_line(name).replace(";", r"\x3b")) for name in frame.columns]
    for name, column in frame.items():
        if column.dtype.kind in "OU":
            texts = {own: _as_text(str(own)) for own in column.dropna().unique()}
            frame[name] = column.astype(object).map(texts)
    return frame.to_csv(index=False, header=header and names, lineterminator="\n")


def _as_text(label: str) -> str:
    """Put an apostrophe before whatever a spreadsheet would run as a formula."""
    if re.fullmatch(r"[+-][\d.]*([eE][+-]?\d+)?", label):
        return label
    return re.sub(r"(^|;)(?=[\s\"]*[=+@-])", r"\1'", one_line(label))
