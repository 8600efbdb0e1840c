"""What differs between the databases: how they spell text, and read numbers and times."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

from prada_fast.errors import InputError

_OFFSET = "'[0-9]:[0-9][0-9][0-9:.]* ?(Z|UTC|[+-][0-9:]+)$'"


def identifier(name: str) -> str:
    return '"' + _without_nul(name).replace('"', '""') + '"'


def _without_nul(text: str) -> str:
    if "\0" in text:
        raise InputError(f"SQL cannot spell the NUL character in {text!r}")
    return text


class Dialect(ABC):
    double, least, greatest = "DOUBLE PRECISION", "LEAST", "GREATEST"
    by_bytes = 'COLLATE "C"'
    fence = ""  # ends a subquery, so that its columns are not computed again at each use
    max_columns = 1_000_000
    max_name_bytes = 1_000_000
    exp_saturates = False  # gives infinity or 0, in place of an error

    def text(self, value: str) -> str:
        return "'" + _without_nul(value).replace("'", "''") + "'"

    def number(self, column: str) -> str:
        return f"NULLIF(CAST({column} AS {self.double}), CAST('NaN' AS {self.double}))"

    def label(self, column: str) -> str:
        return f"CAST({column} AS TEXT)"

    def duration(self, text: str) -> str:
        """In seconds, of a time of day too."""
        return self.epoch(f"CAST({text} AS INTERVAL)")

    def seconds(self, column: str) -> str:
        return self.epoch(f"CAST({column} AS TIMESTAMP)")

    def utc_seconds(self, column: str) -> str:
        has_offset = self.matches(self.label(column), _OFFSET)
        return f"CASE WHEN {has_offset} THEN {self.epoch(f'CAST({column} AS TIMESTAMPTZ)')} END"

    def epoch(self, time: str) -> str:
        return f"CAST(EXTRACT(EPOCH FROM {time}) AS {self.double})"

    @abstractmethod
    def matches(self, text: str, pattern: str) -> str: ...

    @abstractmethod
    def entry(self, numbers: Sequence[str], place: str) -> str:
        """The number at a place, from 0. They go in one string, which is far quicker to parse and
        plan than so many literals."""


class DuckDB(Dialect):
    double, exp_saturates = "DOUBLE", True

    def matches(self, text: str, pattern: str) -> str:
        return f"regexp_matches({text}, {pattern})"

    def entry(self, numbers: Sequence[str], place: str) -> str:
        return f"(CAST('[{','.join(numbers)}]' AS DOUBLE[]))[CAST({place} AS INTEGER) + 1]"


class Postgres(Dialect):
    fence, max_columns, max_name_bytes = " OFFSET 0", 1664, 63

    def text(self, value: str) -> str:
        """A server may be set to take a backslash in a plain string for an escape."""
        plain = super().text(value)
        return "E" + plain.replace("\\", "\\\\") if "\\" in value else plain

    def matches(self, text: str, pattern: str) -> str:
        return f"{text} ~ {pattern}"

    def entry(self, numbers: Sequence[str], place: str) -> str:
        array = f"CAST('{{{','.join(numbers)}}}' AS {self.double}[])"
        return f"({array})[CAST({place} AS INTEGER) + 1]"


class SQLite(Dialect):
    double, least, greatest, by_bytes = "REAL", "min", "max", "COLLATE BINARY"
    fence, max_columns = " LIMIT -1 OFFSET 0", 2000

    def number(self, column: str) -> str:
        """Any column may hold text, and a cast would make 0 of '' or 'NA'."""
        has_digit = self.matches(column, "'*[0-9]*'")
        return f"CASE WHEN {has_digit} THEN CAST({column} AS REAL) END"

    def matches(self, text: str, pattern: str) -> str:
        return f"{text} GLOB {pattern}"

    def entry(self, numbers: Sequence[str], place: str) -> str:
        """It has no arrays, and would walk through a text, but it jumps to a place in a blob.
        A character's bytes depend on the database's encoding."""
        width = max(map(len, numbers))
        blob = f"CAST('{''.join(number.ljust(width) for number in numbers)}' AS BLOB)"
        size = f"length(CAST('{'0' * width}' AS BLOB))"
        return f"CAST(substr({blob}, {size} * CAST({place} AS INTEGER) + 1, {size}) AS REAL)"

    def epoch(self, time: str) -> str:
        return f"round((julianday({time}) - 2440587.5) * 86400000) / 1e3"

    def duration(self, text: str) -> str:
        """Of [D days ]H:MM[:SS]. A cast reads as much of a text as is a number."""
        has_days = f"{text} LIKE '%day%'"
        rest = f"ltrim(substr({text}, instr({text}, 'day')), 'days,+ ')"
        clock = f"CASE WHEN {has_days} THEN {rest} ELSE {text} END"
        after = (f"substr({clock}, instr({clock}, ':') + {place})" for place in (1, 4))
        parts = zip((3600, 60, 1), (clock, *after), strict=True)
        total = " + ".join(f"{size} * abs(CAST({own} AS REAL))" for size, own in parts)
        sign = f"CASE WHEN {clock} LIKE '-%' THEN -1 ELSE 1 END"
        return f"(86400 * ({has_days}) * CAST({text} AS REAL) + {sign} * ({total}))"

    def _has_offset(self, column: str) -> str:
        return self.matches(column, "'*:*[+-][0-9][0-9]:[0-9][0-9]'")

    def seconds(self, column: str) -> str:
        bare = f"substr({column}, 1, length({column}) - 6)"
        return self.epoch(f"CASE WHEN {self._has_offset(column)} THEN {bare} ELSE {column} END")

    def utc_seconds(self, column: str) -> str:
        is_utc = self.matches(column, "'*Z'")
        return f"CASE WHEN {self._has_offset(column)} OR {is_utc} THEN {self.epoch(column)} END"


DIALECTS: dict[str, Dialect] = {
    "duckdb": DuckDB(),
    "sqlite": SQLite(),
    "postgres": Postgres(),
    "postgresql": Postgres(),
}
