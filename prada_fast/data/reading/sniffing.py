"""Works out a text file's encoding, delimiter and header from its first lines."""

import codecs
import csv
import io
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import pyarrow as pa

from prada_fast.data.limits import MAX_LINE_BYTES
from prada_fast.data.reading.cells import looks_like_value
from prada_fast.data.reading.header import (
    MAX_TITLE_LINES,
    Record,
    find_header,
    has_names,
    is_note,
    usual_width,
)
from prada_fast.data.reading.options import Reading
from prada_fast.errors import InputError

SPACES = " "  # as a delimiter: any run of spaces and tabs
SAMPLE_LINES, SAMPLE_CELLS = 200, 20_000
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_COMPRESSIONS = {b"\x1f\x8b": "gzip", b"\x28\xb5": "zstd"}


@dataclass(frozen=True)
class Dialect:
    encoding: str
    delimiter: str
    names: list[str]  # "" where the header has none
    skip_lines: int  # before the first data row


def open_bytes(path: Path) -> pa.NativeFile:
    with path.open("rb") as file:
        compression = _COMPRESSIONS.get(file.read(2), "detect" if path.suffix == ".bz2" else None)
    return pa.input_stream(str(path), compression=compression)


def open_text(path: Path, encoding: str, errors: str = "strict") -> io.TextIOWrapper:
    encoding = "utf-8-sig" if encoding == "utf-8" else encoding
    return io.TextIOWrapper(open_bytes(path), encoding, errors)


def records(lines: Iterator[str] | Sequence[str], delimiter: str) -> Iterator[Record]:
    """Split lines with the standard library, for sniffing and for line numbers in messages."""
    if delimiter == SPACES:
        lines = (line.replace("\t", " ").strip() for line in lines)
    ended = (line if line.endswith("\n") else f"{line}\n" for line in lines)  # a cell may hold one
    reader = csv.reader(ended, delimiter=delimiter, skipinitialspace=True)
    try:
        for cells in reader:
            if any(cell.strip() for cell in cells):
                yield reader.line_num, [cell.strip() for cell in cells]
    except csv.Error:
        return


def sniff(path: Path, reading: Reading) -> Dialect:
    options, notes, before = reading.options, reading.notes, reading.hints.conventions
    with open_bytes(path) as stream:
        head = stream.read(4 * MAX_LINE_BYTES)
    encoding = codecs.lookup(options.encoding).name if options.encoding else _encoding(head)
    if encoding == "cp1252" and not options.encoding:
        if before.encoding and not before.encoding.startswith("utf"):
            encoding = before.encoding
        name = encoding.replace("cp125", "Windows-125")
        notes.remark(f"{path} is not UTF-8; read as {name} (--encoding names another)")
    text = head.decode(encoding, "replace").removeprefix("\ufeff")
    if "\0" in text:
        raise InputError(f"{path} is not a text file, nor any other kind that can be read")
    lines = re.split(r"\r\n|\r|\n", text, maxsplit=SAMPLE_LINES + options.skip_lines)
    lines = lines[options.skip_lines :] or [""]
    if max(map(len, lines[:SAMPLE_LINES])) > MAX_LINE_BYTES:
        raise InputError(f"{path} has a line longer than the limit of {MAX_LINE_BYTES:,} bytes")
    if len(lines) > SAMPLE_LINES or len(head) == 4 * MAX_LINE_BYTES:
        lines.pop()
    lines = lines or [""]
    delimiter = options.delimiter or _as_in_the_fit(lines, reading) or _delimiter(lines)
    found = [(options.skip_lines + line, cells) for line, cells in records(lines, delimiter)]
    if not found:
        raise InputError(f"{path} is empty" + " after the skipped lines" * bool(options.skip_lines))
    names, skip_lines = find_header(found, str(path), reading)
    notes.chose(encoding=encoding, delimiter=delimiter)
    return Dialect(encoding, delimiter, names, skip_lines)


def _encoding(head: bytes) -> str:
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    start = head[:200]
    if start.count(0) > len(start) / 4:
        return "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head)
    except UnicodeDecodeError:
        # A code page hardly ever spells valid UTF-8 by chance, so this is UTF-8 with a fault in it.
        text = head.decode("utf-8", "replace")
        faults = text.count("\ufffd")
        return "utf-8" if len(re.findall(r"[^\0-\x7f]", text)) > 2 * faults else "cp1252"
    return "utf-8"


def _as_in_the_fit(lines: list[str], reading: Reading) -> str | None:
    """Return the model's delimiter, if it sets the model's names apart."""
    if not (delimiter := reading.hints.conventions.delimiter):
        return None
    rows = (cells for _, cells in records(lines[:MAX_TITLE_LINES], delimiter))
    fits = any(len(cells) > 1 and has_names(cells, reading.known_names) for cells in rows)
    return delimiter if fits and _merit(lines, delimiter).tidy else None


def _delimiter(lines: list[str]) -> str:
    """Of the delimiters that give rows of equal width, take the one that frees the most values."""
    if declared := re.fullmatch(r'"?sep=(.)"?\s*', lines[0]):
        return declared[1]

    lines = [line for line in lines if not re.match("#[ #]|```", line)] or lines
    filled = [line.strip() for line in lines if line.strip()]
    # One column of "1,5" or "2020-01-01 12:00", under a heading that nothing would split.
    if filled and not re.search(r"[\t;|, ]", filled[0]) and all(map(looks_like_value, filled[1:])):
        return "\t"
    merits = {delimiter: _merit(lines, delimiter) for delimiter in ("\t", ";", "|", ",", SPACES)}
    marked = [delimiter for delimiter in "\t;|," if merits[delimiter].tidy]
    spaces = merits[SPACES]
    if not marked:  # one column, aligned spaces, or rows so ragged that the reader will say so
        if spaces.tidy and not any(mark in lines[0] for mark in ",;"):
            return SPACES
        body = "".join(lines[1:])
        return max("\t;|,", key=lambda mark: min(lines[0].count(mark), body.count(mark)))
    headed = [delimiter for delimiter in marked if merits[delimiter].has_header]
    first = (headed or marked)[0]
    if marked[0] in "\t;" and merits[marked[0]].values > merits[first].values:
        headed, first = [marked[0]], marked[0]  # its header may be years, which look like values
    if spaces.tidy and not headed:
        # Decimal commas between spaces split into even rows too, but leave no heading.
        explains_more = spaces.values > merits[first].values + 1
        if explains_more or (spaces.has_header and (first in "\t," or not merits[first].values)):
            return SPACES
    # Tabs and semicolons are seldom anything but delimiters, and commas often are.
    if first in "\t;" and merits[first].values:
        return first
    return max(headed or marked, key=merits.__getitem__)


class _Merit(NamedTuple):
    tidy: bool  # the rows have several cells, and equally many
    values: int  # in a row
    has_header: bool


def _merit(lines: list[str], delimiter: str) -> _Merit:
    if not (found := list(records(lines, delimiter))):
        return _Merit(False, 0, False)
    width = usual_width(found)
    found = [(line, cells) for line, cells in found if len(cells) == width or not is_note(cells)]
    body = found[min(len(found) // 2, MAX_TITLE_LINES) :][: 1 + SAMPLE_CELLS // width]
    rows = [cells for _, cells in body if len(cells) == width]
    values = round(sum(looks_like_value(cell) for cells in rows for cell in cells) / len(body))
    first = next(cells for _, cells in found if len(cells) == width)
    has_header = not any(re.match(r"[-+.]?\d", cell) for cell in first) and (
        values > 0 or first is found[0][1]
    )
    return _Merit(width > 1 and len(rows) >= 0.9 * len(body), values, has_header)
