"""Reads a spreadsheet as text cells, so that its text and its typed cells meet the same rules."""

import re
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import pyarrow as pa

from prada_fast.data.reading.header import find_header
from prada_fast.data.reading.options import Reading
from prada_fast.data.reading.sniffing import SAMPLE_LINES
from prada_fast.data.reading.text import Cells
from prada_fast.data.table import quoted
from prada_fast.errors import InputError

# A cell that is not of the type "str", whose result may well be empty, with a formula and no value.
_UNCOMPUTED = re.compile(
    rb'<c r="([A-Z]+)(\d+)"(?![^>]*t="str")[^>]*><f(?:[^>]*/>|[^>]*>[^<]*</f>)'
    rb"(?:<v ?/>|<v></v>)?</c>"
)


def read_sheet(path: Path, reading: Reading) -> Cells:
    from python_calamine import CalamineError, CalamineWorkbook

    options, notes = reading.options, reading.notes
    found: list[tuple[int, list[str]]] = []
    try:
        book = CalamineWorkbook.from_path(str(path))
        for name in _candidates(book, path, reading):
            sheet = book.get_sheet_by_name(name, load_merged_cells=path.suffix.lower() != ".ods")
            typed = sheet.to_python(skip_empty_area=False)
            rows = [[_cell_text(cell, options.decimal) for cell in row] for row in typed]
            numbered = list(enumerate(rows, start=1))[options.skip_lines :]
            if found := [(number, cells) for number, cells in numbered if any(cells)]:
                break
    except CalamineError as error:
        raise InputError(f"{path} is not a spreadsheet that can be read: {error}") from None
    if not found:
        raise InputError(f"{path} is empty")
    if len(book.sheet_names) > 1:
        notes.remark(f"{path}: read the sheet {name!r} (--sheet names another)")
    notes.chose(sheet=name)
    names, skip = find_header(found[:SAMPLE_LINES], str(path), reading)
    body = [record for record in found if record[0] > skip]
    for (top, left), (bottom, right) in sheet.merged_cell_ranges or ():
        if top >= skip and left < len(names) and top < len(rows):
            # Words that are alone in their row are a note across the table, and no values.
            is_note = isinstance(typed[top][left], str) and sum(map(bool, rows[top])) == 1
            width = 1 if is_note else min(right + 1, len(rows[top])) - left
            for row in rows[top : bottom + 1]:
                row[left : left + width] = [rows[top][left]] * width
    faults = {
        column: f"{path}, cell {cell} is a formula with no stored result; open the workbook in a "
        "spreadsheet program and save it"
        for cell, row, column in reversed(list(_uncomputed(path, name)))
        if row > skip
    }
    block = [pa.array([cells[i] for _, cells in body], pa.string()) for i in range(len(names))]
    return Cells(names, None, iter([block]), lambda row: f"{path}, row {body[row][0]}", faults)


def _candidates(book: Any, path: Path, reading: Reading) -> list[str]:
    """Return the user's sheet, or else the visible ones, the model's own first."""
    from python_calamine import SheetTypeEnum, SheetVisibleEnum

    names, wanted = book.sheet_names, reading.options.sheet
    if wanted is None:
        sheets = [sheet for sheet in book.sheets_metadata if sheet.typ == SheetTypeEnum.WorkSheet]
        visible = [sheet.name for sheet in sheets if sheet.visible == SheetVisibleEnum.Visible]
        return sorted(visible, key=lambda name: name != reading.hints.conventions.sheet)
    if wanted in names:
        return [str(wanted)]
    if str(wanted).isdecimal() and int(wanted) < len(names):
        return [names[int(wanted)]]
    raise InputError(f"{path} has no sheet {wanted!r}; its sheets, from 0, are {quoted(names, 20)}")


def _uncomputed(path: Path, sheet: str) -> Iterator[tuple[str, int, int]]:
    """Yield the name, the row from 1 and the column from 0 of each formula that was never run."""
    if not zipfile.is_zipfile(path):
        return
    with zipfile.ZipFile(path) as archive:
        try:
            book, links = (
                ElementTree.fromstring(archive.read(f"xl/{part}"))
                for part in ("workbook.xml", "_rels/workbook.xml.rels")
            )
            (entry,) = (own for own in book.iterfind(".//{*}sheet") if own.get("name") == sheet)
            (link,) = (own for own in links if own.get("Id") in entry.attrib.values())
            target = link.attrib["Target"]
            content = archive.read(target[1:] if target.startswith("/") else f"xl/{target}")
        except (KeyError, ValueError, ElementTree.ParseError):  # another kind of archive
            return
    for letters, digits in _UNCOMPUTED.findall(content):
        column = sum((letter - 64) * 26**place for place, letter in enumerate(letters[::-1])) - 1
        yield (letters + digits).decode(), int(digits), column


def _cell_text(cell: object, decimal: str | None) -> str:
    if isinstance(cell, float):  # 1.234 gets a fourth decimal, so that it cannot be thousands
        text = re.sub(r"(\.\d\d\d)$", r"\g<1>0", repr(cell).removesuffix(".0"))
        return text.replace(".", decimal or ".")
    return str(cell).strip()
