"""Turns columns of text into numbers, dates or labels. Nothing ambiguous is guessed."""

import re
from collections.abc import Callable, Sequence

import pyarrow as pa
import pyarrow.compute as pc

from prada_fast.network import Array

# A label may well be "none" or ".", so those are missing only among numbers and dates.
MISSING_LABELS = {"", "na", "n/a", "#n/a", "<na>", "nan", "nat", "null", "?", "-", "--", "\\n"}
MISSING = MISSING_LABELS | {"none", ".", "n.a.", "–", "—", "#div/0!", "#value!", "#num!", "#null!"}

_DECORATION = r"^(-?)[$€£¥] ?|[ \x{a0}]?[%$€£¥]$"
_DEBIT = r"^\(([^-+()]+)\)$|^([^-+()]*[\d%$€£¥]) ?-$"  # (12.00) and 12.00-, as accounts have them
_SPACED_THOUSANDS = r"(\d)[ '’\x{a0}\x{202f}](\d\d\d)"
_EXPONENT = r"([eE][+-]?\d+)?"
_STYLES = {
    ".": rf"^[+-]?(((\d+|[1-9]\d{{0,2}}(,\d\d\d)+)(\.\d*)?|\.\d+){_EXPONENT}|(?i:inf|infinity))$",
    ",": rf"^[+-]?(((\d+|[1-9]\d{{0,2}}(\.\d\d\d)+)(,\d*)?|,\d+){_EXPONENT}|(?i:inf|infinity))$",
}
_VALUE = re.compile(
    r"[-+−(]?[$€£¥]?[.,]?\d[-+\d.,:/eETZ%$€£¥'’\u00a0\u202f]*"
    r"( ?\d[\d.,:]*(Z|[-+]\d[\d:]*)?)? ?[%€]?\)?"
)


class BadCell(Exception):
    """A cell that does not fit its column. The reader adds the file and the line."""

    def __init__(self, row: int, problem: str) -> None:
        self.row, self.problem = row, problem


def looks_like_value(cell: str) -> bool:
    """A number, a date or a time, and so hardly a column's name."""
    return bool(_VALUE.fullmatch(cell))


def tidy(cells: pa.Array, missing: set[str]) -> pa.Array:
    """Trim the cells, and turn the spellings of missing into nulls."""
    cells = pc.utf8_trim_whitespace(cells)
    absent = pc.is_in(pc.utf8_lower(cells), pa.array(sorted(missing), cells.type))
    return pc.if_else(absent, pa.scalar(None, cells.type), cells)


def share(flags: pa.Array) -> float:
    """Return the share of true among the flags that are not null."""
    return float(pc.mean(pc.cast(flags, pa.int8())).as_py() or 0)


def refuse_unless(fits: pa.Array, cells: pa.Array, problem: Callable[[str], str]) -> None:
    if (row := pc.index(fits, False).as_py()) >= 0:
        raise BadCell(row, problem(cells[row].as_py()))


class NumberCells:
    """A column seen as numbers, under a decimal point and under a decimal comma."""

    def __init__(self, cells: pa.Array) -> None:
        self.cells = cells
        bare = pc.replace_substring(cells, "−", "-")
        bare = pc.replace_substring_regex(bare, _DEBIT, r"-\1\2")
        bare = pc.replace_substring_regex(bare, _DECORATION, r"\1")
        for _ in range(2):  # a match takes the digit that the next would start on
            bare = pc.replace_substring_regex(bare, _SPACED_THOUSANDS, r"\1\2")
        self._bare = bare
        self._fits = {
            mark: pc.match_substring_regex(bare, style) for mark, style in _STYLES.items()
        }

    @property
    def numeric_share(self) -> float:
        return share(pc.or_(*self._fits.values()))

    @property
    def is_percent(self) -> Array:
        return pc.match_substring(self.cells, "%").fill_null(False).to_numpy(zero_copy_only=False)

    @property
    def evident_mark(self) -> str | None:
        """The decimal mark under which more of the cells are numbers."""
        point, comma = share(self._fits["."]), share(self._fits[","])
        return None if point == comma else "." if point > comma else ","

    def first_with(self, marks: Sequence[str]) -> int:
        """Return the first row that holds one of these marks, or -1."""
        return pc.index(pc.match_substring_regex(self._bare, f"[{''.join(marks)}]"), True).as_py()

    def values(self, mark: str, advice: str) -> pa.Array:
        refuse_unless(
            self._fits[mark], self.cells, lambda cell: f"{cell!r} is not a number{advice}"
        )
        bare = pc.replace_substring(self._bare, "," if mark == "." else ".", "")
        return pc.cast(pc.utf8_ltrim(pc.replace_substring(bare, ",", "."), "+"), pa.float64())
