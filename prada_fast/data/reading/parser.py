"""Decides what each column of text holds, and keeps to that in later blocks and files."""

from collections.abc import Callable, Collection, Mapping

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from prada_fast.data.reading import dates
from prada_fast.data.reading.cells import MISSING, MISSING_LABELS, BadCell, NumberCells, tidy
from prada_fast.data.reading.options import VERBATIM, ReadOptions
from prada_fast.data.table import plain_name
from prada_fast.data.values import Kind

SAMPLE_CELLS = 5000  # for deciding a kind; every cell is checked when it is converted
STRAY_ADVICE = (
    "; add it to --na-values if it means missing, or the column to --categorical or --drop"
)


class ColumnParser:
    def __init__(
        self,
        options: ReadOptions,
        kind_of: Callable[[str], Kind | None],
        zoned: Collection[str],
        verbatim: Collection[str],
    ) -> None:
        self._options = options
        self._kind_of, self._zoned, self._verbatim = kind_of, zoned, verbatim
        self._forms: dict[str, str] = {}  # a Kind, or "clock"
        self._declared = {str(value).strip().casefold() for value in options.na_values}
        self.start_file(",")

    def start_file(self, delimiter: str) -> None:
        """Files of one table may come from different countries."""
        self._marks: dict[str, str] = {}
        self._orders: dict[str, str | None] = {}
        # Semicolons are what spreadsheets write where the decimal mark is a comma.
        self._doubtful_marks = ".," if delimiter == ";" else ","

    def convert(self, block: Mapping[str, pa.Array], place: Callable[[int], str]) -> pd.DataFrame:
        """`place` names the file and line of a row of this block."""
        columns: dict[str, object] = {}
        pending: dict[str, NumberCells] = {}
        name = ""
        try:
            for name, cells in block.items():
                columns[name] = converted = self._convert(name, cells)
                if isinstance(converted, NumberCells):
                    pending[name] = converted
            for name, numbers in pending.items():  # other columns can settle a doubtful mark
                values = numbers.values(self._mark(name, numbers), STRAY_ADVICE)
                columns[name] = values.to_numpy(zero_copy_only=False)
            for name, column in columns.items():
                if isinstance(column, np.ndarray) and np.isinf(column).any():
                    row = int(np.isinf(column).argmax())
                    raise BadCell(row, f"{block[name][row].as_py()!r} is infinite{STRAY_ADVICE}")
        except BadCell as bad:
            raise ValueError(f"{place(bad.row)}, column {name!r}: {bad.problem}") from None
        for name in (name for name in block if plain_name(name) in self._verbatim):
            columns[VERBATIM + name] = block[name].to_pandas()
        return pd.DataFrame(columns, copy=False)

    def _convert(self, name: str, raw: pa.Array) -> object:
        form = self._forms.get(name) or self._decide(name, raw)
        if form == "category":
            return _labels(tidy(raw, MISSING_LABELS | self._declared))
        if form == "number" and (plain := self._plain_numbers(name, raw)) is not None:
            return plain
        cells = tidy(raw, MISSING | self._declared)
        if form is None or cells.null_count == len(cells):
            return pa.nulls(len(cells), pa.float64()).to_numpy(zero_copy_only=False)
        if form == "clock":
            return dates.clock_hours(cells)
        if form == "date":
            order = self._options.date_order or self._orders.get(name) or dates.evident_order(cells)
            self._orders[name] = order
            return dates.parse_dates(cells, order, plain_name(name) in self._zoned)
        if (plain := self._plain_numbers(name, cells)) is not None:
            return plain
        numbers = NumberCells(cells)
        if name not in self._marks and (mark := numbers.evident_mark):
            self._marks[name] = mark
        return numbers

    def _plain_numbers(self, name: str, cells: pa.Array) -> object | None:
        """The fast way, for a column in which a point can only be the decimal mark."""
        mark = self._options.decimal or self._marks.get(name)
        if mark == "," or (mark is None and "." in self._doubtful_marks):
            return None
        try:
            values = pc.cast(cells, pa.float64())
        except pa.ArrowInvalid:
            return None
        if mark is None and (mark := NumberCells(cells[:SAMPLE_CELLS]).evident_mark):
            self._marks[name] = mark
        if mark is None and pc.any(pc.match_substring(cells, ".")).as_py():
            return None  # 1.234, and nothing here to settle it: the other columns may
        return values.to_numpy(zero_copy_only=False)

    def _decide(self, name: str, raw: pa.Array) -> str | None:
        """Return None while a column has shown only missing values."""
        known = self._kind_of(name)
        if known in ("category", "date"):
            return self._forms.setdefault(name, known)
        sample = tidy(raw, MISSING | self._declared).drop_null()
        step = 1 + len(sample) // SAMPLE_CELLS
        sample = sample.take(pa.array(range(0, len(sample), step), pa.int64()))
        if not len(sample):
            return None
        form = "number"
        if NumberCells(sample).numeric_share <= 0.5:
            cells = sample.to_pylist()
            date_share, clock_share = (
                sum(map(test, cells)) / len(cells) for test in (dates.is_date, dates.is_clock)
            )
            if clock_share > max(date_share, 0.5):
                form = "clock"
            elif known is None:
                form = "date" if date_share > 0.5 else "category"
        return self._forms.setdefault(name, form)

    def _mark(self, name: str, numbers: NumberCells) -> str:
        if mark := self._options.decimal or self._marks.get(name):
            return mark
        if len(in_this_file := set(self._marks.values())) == 1:
            return in_this_file.pop()
        if (row := numbers.first_with(".," if in_this_file else self._doubtful_marks)) >= 0:
            numbers.values(".", STRAY_ADVICE)  # a stray word is the plainer thing to report
            raise BadCell(
                row,
                f"{numbers.cells[row].as_py()!r} could have a decimal mark or a thousands "
                "separator; settle it with --decimal . or --decimal , (decimal= in Python)",
            )
        return "."


def _labels(cells: pa.Array) -> pd.Series:
    for word in ("True", "False"):  # as Python spells them, however the file does
        cells = pc.if_else(pc.equal(pc.utf8_lower(cells), word.lower()), word, cells)
    return cells.dictionary_encode().to_pandas()
