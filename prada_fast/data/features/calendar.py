"""A date's season, weekday and hour, each as a feature of its own."""

import datetime
import math
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from prada_fast.data.features.cycles import CyclicFeature
from prada_fast.data.features.language import Language
from prada_fast.data.features.numbers import NumberFeature
from prada_fast.data.features.scale import Scale
from prada_fast.data.table import Column
from prada_fast.data.values import as_dates, as_numbers
from prada_fast.network import Array

MONTHS = "Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec"
WEEKDAYS = "Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun"
MIN_CYCLES = 1.5  # that the dates must span, or a cycle cannot be told from the trend
LEAP_YEAR = 2000


def date_part(dates: pd.DatetimeIndex, part: str) -> Array:
    """Missing dates give NaN."""
    if part == "day":
        values = (dates - pd.Timestamp(0, unit="s").as_unit("s")) / pd.Timedelta(days=1)
    elif part == "hour of day":
        values = (dates - dates.normalize()) / pd.Timedelta(hours=1)
    elif part == "day of leap year":  # 1 March is 61 in every year
        days = np.asarray(dates.day_of_year)
        values = days + ((days >= 60) & ~dates.is_leap_year)
    else:
        values = dates.day_of_year if part == "day of year" else dates.day_of_week
    return np.asarray(values, float)


def zone_at(minutes: int) -> str:
    return str(datetime.timezone(datetime.timedelta(minutes=minutes)))


@dataclass(frozen=True)
class CalendarFeature(NumberFeature):
    """A number that comes round with the calendar. For a missing date the median stands in,
    without a flag, since the trend has one."""

    suffix: ClassVar[str]  # of its name
    part: ClassVar[str]  # for `date_part`
    days: ClassVar[int]  # the length of its cycle
    follows_rows = False

    source: str = ""  # the column's name
    zone: str | None = None

    @classmethod
    def learn(cls, name: str, dates: pd.DatetimeIndex, weight: Array | None) -> Self | None:
        """Return None if the dates, none of which is missing, do not vary in this way."""
        coding = cls.fit(name, date_part(dates, cls.part), weight)
        return coding if coding.low < coding.high else None

    def _on_circle(self, start: float, end: float) -> Self:
        return replace(self, low=start, high=end, scale=Scale(start, (end - start) / math.tau))

    @property
    def column(self) -> str:
        return self.source

    def written_at(self, minutes: int) -> Self:
        return replace(self, zone=self.zone or zone_at(minutes))

    def read(self, column: Column) -> Array:
        return date_part(as_dates(column, self.source, self.zone), self.part)

    def read_in(self, language: Language) -> Any:
        return language.date_part(language.dates(self.source, self.zone), self.part)

    def encode(self, column: Column) -> list[Array]:
        return self.encode_values(as_numbers(column, self.name))


class SeasonFeature(CalendarFeature, CyclicFeature):
    """The day from 1 to 366 as a leap year counts it, so that holidays line up."""

    suffix, part, days = "season", "day of leap year", 365
    is_yearly = True

    @classmethod
    def learn(cls, name: str, dates: pd.DatetimeIndex, weight: Array | None) -> Self | None:
        found = super().learn(name, dates, weight)
        return found and found._on_circle(1.0, 367.0)

    def centers(self, is_whole: bool) -> Array:
        """With 28 steps, nearly all have equally many days, and so draw no stripes."""
        return np.linspace(1, 366, 29).round()

    def grid(self, count: int, every_cycle: bool = False) -> Array:
        return np.arange(self.low, self.high)

    def ticks(self) -> dict[float, str]:
        firsts = (datetime.date(LEAP_YEAR, month, 1) for month in range(1, 13))
        return {first.timetuple().tm_yday: MONTHS[first.month - 1] for first in firsts}

    def spelled(self, point: float) -> str:
        date = datetime.date(LEAP_YEAR, 1, 1) + datetime.timedelta(round(point) - 1)
        return f"{date.day} {MONTHS[date.month - 1]}"


class WeekdayFeature(CalendarFeature):
    """From 0 for Monday to 6 for Sunday."""

    suffix, part, days = "weekday", "day of week", 7

    @classmethod
    def learn(cls, name: str, dates: pd.DatetimeIndex, weight: Array | None) -> Self | None:
        """Rows that come once or twice a month fall on any weekday, and it means nothing."""
        days = dates.normalize().unique()
        places_in_month = np.unique(np.where(days.is_month_end, 0, days.day))
        if len(places_in_month) <= 2 or (12 * days.year + days.month).is_unique:
            return None
        return super().learn(name, dates, weight)

    def ticks(self) -> dict[float, str]:
        return dict(enumerate(WEEKDAYS))

    def spelled(self, point: float) -> str:
        return WEEKDAYS[round(point) % 7]


class HourFeature(CalendarFeature, CyclicFeature):
    """From 0 to 24, with the minutes as a fraction."""

    suffix, part, days = "hour", "hour of day", 1

    @classmethod
    def learn(cls, name: str, dates: pd.DatetimeIndex, weight: Array | None) -> Self | None:
        found = super().learn(name, dates, weight)
        return found and found._on_circle(0.0, 24.0)

    def centers(self, is_whole: bool) -> Array:
        return np.arange(25.0)

    def ticks(self) -> dict[float, str]:
        return {hour: f"{hour:02d}:00" for hour in range(0, 24, 4)}

    def spelled(self, point: float) -> str:
        return "{:02d}:{:02d}".format(*divmod(int(point * 60 + 1e-6) % 1440, 60))


CALENDAR: tuple[type[CalendarFeature], ...] = SeasonFeature, WeekdayFeature, HourFeature
