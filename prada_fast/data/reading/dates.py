"""The usual spellings of dates and of times of day."""

import re
import warnings
from collections.abc import Callable

import numpy as np
import pandas as pd
import pyarrow as pa

from prada_fast.data.reading.cells import BadCell

_TIME = r"(?P<time>(?:[T ,]\s*\d{1,2}[:.]\d\d.*)?)"
_YEAR_FIRST = re.compile(rf"^(?P<year>\d{{4}})[-/.](?P<a>\d\d?)[-/.](?P<b>\d\d?){_TIME}$")
_YEAR_LAST = re.compile(
    rf"^(?P<a>\d\d?)(?P<mark>[-/.]) ?(?P<b>\d\d?)[-/.] ?(?P<year>\d{{4}}|\d\d){_TIME}$"
)
_MONTH = "(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\\.?"
_WORDY = re.compile(
    rf"^(?:[a-z]{{3,9}},? )?(?:\d\d?(?:st|nd|rd|th)?[- ]{_MONTH}|{_MONTH} \d\d?(?:st|nd|rd|th)?),?"
    rf"[- ](?P<year>\d{{4}}|\d\d){_TIME}$",
    re.IGNORECASE,
)
_CLOCK = re.compile(r"^([01]?\d|2[0-4])(?::([0-5]\d)(?::([0-5]\d))?|\.([0-5]\d)\.([0-5]\d))$")
_ZONE = re.compile(r"(\d:\d\d[\d:.]*) ?(?:Z|UTC|[+-]\d\d(?::?\d\d)?)$")
PIVOT_YEAR = 69  # of two-digit years, as in POSIX: 68 is 2068 and 69 is 1969


def is_date(cell: str) -> bool:
    if parts := _YEAR_LAST.match(cell):
        small, large = sorted((int(parts["a"]), int(parts["b"])))
        return 1 <= small <= 12 and large <= 31
    return bool(_YEAR_FIRST.match(cell) or _WORDY.match(cell))


def is_clock(cell: str) -> bool:
    return bool(_CLOCK.match(cell))


def clock_hours(cells: pa.Array) -> pd.Series:
    def hours(cell: str) -> float:
        parts = _CLOCK.match(cell)
        numbers = [int(part) for part in parts.groups() if part] if parts else [np.nan]
        return sum(number / 60**place for place, number in enumerate(numbers))

    return _by_distinct(cells, lambda distinct: distinct.map(hours), "is not a time of day")


def evident_order(cells: pa.Array) -> str | None:
    """Return "dmy" or "mdy" if the cells show it, and None if they need none."""
    doubtful = None
    for cell in cells.unique().drop_null().to_pylist():
        if parts := _YEAR_LAST.match(cell):
            a, b = int(parts["a"]), int(parts["b"])
            if max(a, b) > 12 or parts["mark"] == ".":  # nobody writes month.day.year
                return "mdy" if b > 12 else "dmy"
            doubtful = doubtful or (cell if a != b else None)
    if doubtful:
        raise BadCell(
            cells.index(doubtful).as_py(),
            f"{doubtful!r} could be day/month or month/day; settle it with --date-order dmy or "
            "mdy (date_order= in Python)",
        )
    return None


def _full_year(digits: str) -> int:
    year = int(digits)
    return year + (0 if len(digits) == 4 else 2000 if year < PIVOT_YEAR else 1900)


def parse_dates(cells: pa.Array, order: str | None, zoned: bool) -> pd.Series:
    """Times are taken as written, without their offsets from UTC, unless `zoned`."""

    def as_iso(cell: str) -> str | None:
        cell = cell if zoned else _ZONE.sub(r"\1", cell)
        if parts := _YEAR_FIRST.match(cell) or _YEAR_LAST.match(cell):
            swap = "mark" in parts.groupdict() and order == "dmy"
            month, day = (parts["b"], parts["a"]) if swap else (parts["a"], parts["b"])
            time = re.sub(r"^(\d\d?)\.(\d\d)\.", r"\1:\2:", parts["time"].lstrip("T ,"))
            date = f"{_full_year(parts['year']):04}-{month:0>2}-{day:0>2}"
            return f"{date} {time}".strip() if int(month) <= 12 else None
        if parts := _WORDY.match(cell):
            return f"{cell[: parts.start('year')]}{_full_year(parts['year'])}{parts['time']}"
        return None

    def convert(distinct: pd.Series) -> pd.Series:
        spelled = distinct.map(as_iso)
        settings = {"errors": "coerce", "utc": zoned and any(map(_ZONE.search, distinct))}
        dates = pd.to_datetime(spelled, format="ISO8601", **settings)
        if dates.isna().any():  # month names, or a 12-hour clock: slower
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                dates = pd.to_datetime(spelled, format="mixed", **settings)
        return dates

    return _by_distinct(cells, convert, "is not a date; if it means missing, add it to --na-values")


def _by_distinct(
    cells: pa.Array, convert: Callable[[pd.Series], pd.Series], problem: str
) -> pd.Series:
    coded = cells.dictionary_encode()
    distinct = pd.Series(coded.dictionary.to_pylist(), dtype=object)
    converted = convert(distinct)
    if converted.isna().any():
        cell = distinct[converted.isna()].iloc[0]
        raise BadCell(cells.index(cell).as_py(), f"{cell!r} {problem}")
    return converted.reindex(coded.indices.fill_null(-1).to_numpy()).reset_index(drop=True)
