"""Finds a table's header, among the titles, comments and units that people write round it."""

import re
from collections import Counter
from collections.abc import Collection, Sequence
from itertools import pairwise

from prada_fast.data.reading.cells import MISSING, looks_like_value
from prada_fast.data.reading.options import Reading
from prada_fast.data.table import plain_name
from prada_fast.errors import InputError

MAX_TITLE_LINES = 50

Record = tuple[int, list[str]]  # the line on which it ends, counting from 1, and its cells


def usual_width(found: Sequence[Record]) -> int:
    """Titles come first, so a tie goes to the later lines, but not to notes at the end."""
    rows = [cells for _, cells in found if not is_note(cells)] or [found[-1][1]]
    return Counter(map(len, reversed(rows))).most_common(1)[0][0]


def is_note(cells: Sequence[str]) -> bool:
    """Words for a reader, which no row that was cut short would look like."""
    begins = r"#[ #]|```|\*+ ?\w|[^\W\d][\w ]*: |\(\d+ rows?[ )]|(?i:notes?|sources?|end of)\b ."
    return bool(re.match(begins, cells[0])) and not any(map(looks_like_value, cells[1:]))


def has_names(cells: Sequence[str], known: Collection[str]) -> bool:
    return 2 * len({plain_name(cell.removeprefix("# ")) for cell in cells} & set(known)) > len(
        known
    )


class _Shape:
    """What the later rows have in common."""

    def __init__(self, found: Sequence[Record], missing: Collection[str]) -> None:
        self.width, self._missing = usual_width(found), missing
        whole = [cells for _, cells in found if len(cells) == self.width]
        rows = whole[len(whole) // 2 :]
        self.filled = [any(row[i] for row in rows) for i in range(self.width)]
        counts = (sum(looks_like_value(row[i]) for row in rows) for i in range(self.width))
        self.valued = [i for i, count in enumerate(counts) if 2 * count > len(rows)]

    def values_in(self, cells: list[str]) -> list[str]:
        own = (cells[i] for i in self.valued if i < len(cells))
        return [cell for cell in own if cell.casefold() not in self._missing]

    def is_data(self, cells: list[str]) -> bool:
        known = self.values_in(cells)
        counts_up = cells == [str(i) for i in range(self.width)]  # the header that pandas makes up
        return bool(known) and all(map(looks_like_value, known)) and not counts_up

    def is_sparse(self, cells: list[str]) -> bool:
        few = sum(map(bool, cells)) < max(min(2, sum(self.filled)), 0.6 * sum(self.filled))
        return few or not self.width - 1 <= len(cells) <= self.width

    def is_whole(self, cells: list[str]) -> bool:
        pairs = zip(cells, self.filled, strict=False)
        return len(cells) == self.width and all(cell for cell, used in pairs if used)

    def is_units(self, cells: list[str]) -> bool:
        """One word beside other values is more likely a stray one, which must be reported."""
        words = self.values_in(cells)
        is_marked = all(re.fullmatch(r"[\[(].*[\])]", word) for word in words)
        n_known = sum(cell.casefold() not in self._missing for cell in cells if cell)
        has_no_more = 0 < len(words) == n_known and sum(self.filled) > 1
        is_enough = len(set(words)) > 1 or (bool(words) and is_marked) or has_no_more
        return is_enough and not any(
            re.match(r"[-+.(]?\d[\d.,]*($|[^/\d])", word) for word in words
        )


def _are_years(cells: list[str]) -> bool:
    years = [int(cell) for cell in cells if re.fullmatch(r"(19|20)\d\d", cell)]
    steps = {later - earlier for earlier, later in pairwise(years)}
    return len(years) == len(cells) > 1 and steps in ({1}, {-1}, {5}, {10})


def _first_of_table(found: Sequence[Record], shape: _Shape) -> int:
    def is_title(place: int) -> bool:
        cells, below = found[place][1], found[min(place + 1, len(found) - 1)][1]
        is_comment = bool(re.match("#.", cells[0]) and shape.valued) and not shape.is_data(below)
        odd = shape.is_sparse(cells) or cells[0].startswith("sep=") or is_comment
        return odd and not shape.is_data(cells)

    place = next((i for i in range(len(found)) if not is_title(i)), 0)
    # A line with a gap or a number in it is a header only if the data follow at once.
    while place + 1 < len(found) and shape.valued and not shape.is_data(found[place + 1][1]):
        cells = found[place][1]
        if (
            shape.is_data(cells)
            or shape.is_whole(cells)
            or not shape.values_in(found[place + 1][1])
        ):
            break
        place += 1
    return place


def find_header(found: Sequence[Record], label: str, reading: Reading) -> tuple[list[str], int]:
    """Return the columns' names, and the number of lines before the first data row."""
    options, notes = reading.options, reading.notes
    shape = _Shape(found, MISSING | {value.casefold() for value in options.na_values})
    named = [
        place
        for place, (_, cells) in enumerate(found[:MAX_TITLE_LINES])
        if has_names(cells, reading.known_names) and not shape.is_sparse(cells)
    ]
    place, header = _first_of_table(found, shape), options.header
    if header is not False and named and not any(shape.is_data(c) for _, c in found[: named[0]]):
        place, header = place if place in named else named[0], True
    (line, cells), width = found[place], shape.width
    if place:
        notes.remark(f"{label}: skipped the text above line {line}")
    if header is None:
        rows = [shape.values_in(own) for _, own in found[place : place + 3]]
        has_years = _are_years(rows[0]) and len(rows) > 1 and not any(map(_are_years, rows[1:]))
        header = has_years or not shape.is_data(cells)
        header = header and bool(shape.valued or reading.hints.conventions.header is not False)
        if not header:
            notes.remark(f"{label} has no header; its columns are x0 to x{width - 1}")
    notes.chose(header=header)
    if not header:
        rows = [row[:width] for _, row in found[place:]]
        used = max((i + 1 for row in rows for i, cell in enumerate(row) if cell), default=0)
        notes.headerless_width = used
        names = [f"x{i}" if i < used else "" for i in range(width)]
        return names, found[place - 1][0] if place else options.skip_lines
    cells, below = [re.sub("^# +", "", cells[0]), *cells[1:]], found[place + 1 :]
    if len(below) > 1 and shape.is_units(below[0][1]) and shape.is_data(below[1][1]):
        line, units = below[0]
        notes.remark(f"{label}: skipped line {line}, which holds units: {', '.join(units)[:60]}")
        notes.left_out["held units"] += 1
    if len(cells) < width:  # R leaves out its row names' heading; others end rows with a delimiter
        body = [row for _, row in below if len(row) == width]
        is_distinct = len({row[0] for row in body}) == len(body)
        has_row_names = is_distinct and 2 * sum(bool(row[-1]) for row in body) > len(body)
        if is_distinct and not has_row_names and _count_rows([row[0] for row in body], body):
            raise InputError(
                f"{label} has one name fewer than it has columns, and either its first or its last "
                "could be the one without; give that column a name"
            )
        notes.remark(f"{label}: its {'first' if has_row_names else 'last'} column has no name")
        cells = ["", *cells] if has_row_names else [*cells, ""]
    return cells, line


def _count_rows(firsts: list[str], body: list[list[str]]) -> bool:
    """Whether the first cells number the rows, while the last are more than a stray remark."""
    numbered = firsts == [str(i + 1) for i in range(len(firsts))]
    return numbered and any(looks_like_value(row[-1]) for row in body)
