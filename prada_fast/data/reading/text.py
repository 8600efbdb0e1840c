"""Reads delimited text and spreadsheets as blocks of text cells."""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import reduce
from itertools import islice
from pathlib import Path

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from prada_fast.data.limits import MAX_LINE_BYTES
from prada_fast.data.reading.options import ReadingNotes, ReadOptions
from prada_fast.data.reading.sniffing import (
    SAMPLE_LINES,
    SPACES,
    Dialect,
    find_header,
    open_bytes,
    open_text,
    records,
    sniff,
)

BLOCK_BYTES, BLOCK_CELLS = 2 * MAX_LINE_BYTES, 1 << 20


@dataclass(frozen=True)
class Cells:
    """A file's cells, without its empty rows."""

    names: list[str]
    delimiter: str
    blocks: Iterator[list[pa.Array]]
    place: Callable[[int], str]  # names the line of a data row


def read_text(path: Path, options: ReadOptions, notes: ReadingNotes) -> Cells:
    dialect = sniff(path, options, notes)

    def data_records() -> Iterator[tuple[int, list[str]]]:
        with open_text(path, dialect.encoding, "replace") as lines:
            yield from (r for r in records(lines, dialect.delimiter) if r[0] > dialect.skip_lines)

    def place(row: int) -> str:
        line = next(islice(data_records(), row, None), None)
        return f"{path}, line {line[0]}" if line else f"{path}, data row {row + 1}"

    def explain(error: Exception) -> str:
        if isinstance(error, UnicodeError) or "UTF8" in str(error):
            return f"{path} is not all {dialect.encoding}; name its encoding with --encoding"
        if "straddl" in str(error):
            return f"{path} has an unclosed quote, or a line over {MAX_LINE_BYTES:,} bytes"
        for line, cells in data_records():
            if len(cells) != len(dialect.names):
                counts = f"{len(cells)} fields, but the table has {len(dialect.names)} columns"
                return f"{path}, line {line} has {counts}: {dialect.delimiter.join(cells)[:60]!r}"
        return f"{path} cannot be read: {error}"

    def blocks() -> Iterator[list[pa.Array]]:
        read = _aligned_blocks if dialect.delimiter == SPACES else _delimited_blocks
        before = 0
        try:
            for raw in read(path, dialect):
                block = _without_empty_rows(raw, notes)
                if (row := _swallowing_row(block, dialect.delimiter)) is not None:
                    raise ValueError(
                        f"{place(before + row)} ends a quoted cell that holds what look like whole "
                        "rows; a quote before it may be unclosed"
                    )
                before += len(block[0])
                yield block
        except (pa.ArrowInvalid, pd.errors.ParserError, UnicodeError) as error:
            raise ValueError(explain(error)) from None

    return Cells(dialect.names, dialect.delimiter, blocks(), place)


def _delimited_blocks(path: Path, dialect: Dialect) -> Iterator[list[pa.Array]]:
    names = [str(i) for i in range(len(dialect.names))]
    blank = re.compile(rf"[\s\x1a{re.escape(dialect.delimiter)}]*")
    with open_text(path, dialect.encoding, "replace") as lines:
        if not any(line.strip() for line in islice(lines, dialect.skip_lines, None)):
            return
    with open_bytes(path) as stream:
        reader = csv.open_csv(
            stream,
            csv.ReadOptions(
                column_names=names,
                skip_rows=dialect.skip_lines,
                encoding=dialect.encoding,
                block_size=BLOCK_BYTES,
                use_threads=False,  # its threads would read far ahead, and hold it all
            ),
            csv.ParseOptions(
                delimiter=dialect.delimiter,
                newlines_in_values=True,
                invalid_row_handler=lambda row: "skip" if blank.fullmatch(row.text) else "error",
            ),
            csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
        )
        for batch in reader:
            yield [_unquoted(column) for column in batch.columns]


def _unquoted(cells: pa.Array) -> pa.Array:
    """After `, ` the reader takes a quote for part of the value."""
    if not pc.any(pc.starts_with(cells, ' "')).as_py():
        return cells
    return pc.replace_substring_regex(cells, r'^ +"(.*)" *$', r"\1")


def _aligned_blocks(path: Path, dialect: Dialect) -> Iterator[list[pa.Array]]:
    width = len(dialect.names)
    with open_text(path, dialect.encoding) as lines:
        for _ in islice(lines, dialect.skip_lines):
            pass

        try:
            frames = pd.read_csv(
                lines,
                sep=r"\s+",
                header=None,
                dtype=object,
                na_filter=False,
                chunksize=1 + BLOCK_CELLS // width,
            )
        except pd.errors.EmptyDataError:
            return
        for frame in frames:
            # Spaces cannot show which cell is empty, and pandas would pad the row at its end.
            if frame.shape[1] != width or frame.iloc[:, -1].isin(["", None]).any():
                raise pd.errors.ParserError("a row has the wrong number of fields")
            yield [pa.array(column, pa.string()) for _, column in frame.items()]


def _swallowing_row(block: list[pa.Array], delimiter: str) -> int | None:
    """Return a row with a cell that has a whole line of as many fields as the table. A stray quote
    makes such cells."""
    field, mark = f"[^\\n{re.escape(delimiter)}]*", re.escape(delimiter)
    whole_row = rf"\n{field}({mark}{field}){{{min(len(block) - 1, 1000)}}}"
    pattern = whole_row + (r"\n" if len(block) < 3 else r"(\n|$)")  # one comma proves little
    for cells in block:
        if pc.any(pc.match_substring(cells, "\n")).as_py():
            row = pc.index(pc.match_substring_regex(cells, pattern), True).as_py()
            if row >= 0 and len(block) > 1:
                return row
    return None


def _without_empty_rows(block: list[pa.Array], notes: ReadingNotes) -> list[pa.Array]:
    def filled(cells: pa.Array) -> pa.Array:
        return pc.not_equal(pc.utf8_trim_whitespace(cells), "")

    # In a table of one column, an empty cell is a missing value.
    if len(block) == 1 or pc.all(filled(block[0])).as_py():
        return block
    keep = reduce(pc.or_, map(filled, block))
    notes.left_out["were empty"] += keep.false_count
    return [cells.filter(keep) for cells in block]


def read_sheet(path: Path, options: ReadOptions, notes: ReadingNotes) -> Cells:
    """Read the first sheet that has cells. Text and typed cells then meet the same rules."""
    from python_calamine import CalamineError, CalamineWorkbook

    found: list[tuple[int, list[str]]] = []
    try:
        book = CalamineWorkbook.from_path(str(path))
        for name in book.sheet_names:
            rows = book.get_sheet_by_name(name).to_python(skip_empty_area=False)
            texts = enumerate(([_cell_text(cell) for cell in row] for row in rows), start=1)
            if found := [(number, cells) for number, cells in texts if any(cells)]:
                break
    except CalamineError as error:
        raise ValueError(f"{path} is not a spreadsheet that can be read: {error}") from None
    if not found:
        raise ValueError(f"{path} is empty")
    if len(book.sheet_names) > 1:
        notes.remark(f"{path}: read the sheet {name!r}")
    names, skip = find_header(found[:SAMPLE_LINES], options.header, str(path), notes)
    body = [record for record in found if record[0] > skip]
    block = [pa.array([cells[i] for _, cells in body], pa.string()) for i in range(len(names))]
    return Cells(names, ",", iter([block]), lambda row: f"{path}, row {body[row][0]}")


def _cell_text(cell: object) -> str:
    if isinstance(cell, float):  # 1.234 gets a fourth decimal, so that it cannot be thousands
        return re.sub(r"(\.\d\d\d)$", r"\g<1>0", repr(cell).removesuffix(".0"))
    return str(cell).strip()
