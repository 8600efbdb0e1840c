"""What a user can tell the reader, and what the reader tells back."""

from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field

from prada_fast.data.values import Kind

VERBATIM = "\0"  # before a name: that column of a text file, as it is written


@dataclass(frozen=True)
class ReadOptions:
    """None means that the file is asked."""

    header: bool | None = None
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    date_order: str | None = None
    na_values: Sequence[str] = ()

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise ValueError(f"decimal must be '.' or ',', not {self.decimal!r}")
        if self.date_order not in (None, "dmy", "mdy"):
            raise ValueError(f"date_order must be 'dmy' or 'mdy', not {self.date_order!r}")
        if self.delimiter is not None and not (
            len(self.delimiter) == 1 and self.delimiter.isascii()
        ):
            raise ValueError(f"delimiter must be one character, not {self.delimiter!r}")
        try:
            "a".encode(self.encoding or "utf-8")
        except LookupError:
            raise ValueError(f"there is no text encoding {self.encoding!r}") from None


@dataclass(frozen=True)
class ColumnHints:
    """What the caller knows of the columns. Names are matched without spaces and letter case."""

    kinds: Mapping[str, Kind | None] = field(default_factory=dict)  # None: see for yourself
    only_known: bool = False  # leave out every column that is not in `kinds`
    na_values: Sequence[str] = ()  # besides the source's own
    zoned: Collection[str] = ()  # dates whose offsets from UTC matter
    headerless_widths: Collection[int] = ()  # for a file without a header; empty allows any

    verbatim: Collection[str] = ()  # columns that are wanted as they are

    @property
    def categories(self) -> list[str]:
        return [name for name, kind in self.kinds.items() if kind == "category"]


@dataclass
class ReadingNotes:
    """What a reading found, for the run's report."""

    remarks: dict[str, None] = field(default_factory=dict)  # an ordered set
    left_out: Counter[str] = field(default_factory=Counter)  # rows, by reason
    headerless_width: int | None = None

    def remark(self, text: str) -> None:
        self.remarks[text] = None
