"""Encodes a column of dates as time itself, plus its place in each cycle that the data cover."""

import datetime
import re
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from prada_fast.data.features.base import CELLS, Binning, Feature
from prada_fast.data.features.language import Language
from prada_fast.data.features.layout import Role
from prada_fast.data.features.number_coding import NumberCoding
from prada_fast.data.features.outliers import tamed
from prada_fast.data.features.shrinkage import bin_codes
from prada_fast.data.table import Column
from prada_fast.data.values import as_dates
from prada_fast.network import Array

CYCLE_DAYS = {"day of year": 365, "day of week": 7, "hour of day": 1}
MIN_CYCLES = 1.5
CYCLE_POINTS = 2000  # of a curve that shows every cycle


def date_part(dates: pd.DatetimeIndex, part: str) -> Array:
    """Missing dates give NaN."""
    if part == "day":
        values = (dates - pd.Timestamp(0, unit="s").as_unit("s")) / pd.Timedelta(days=1)
    elif part == "hour of day":
        values = (dates - dates.normalize()) / pd.Timedelta(hours=1)
    else:
        values = dates.day_of_year if part == "day of year" else dates.day_of_week
    return np.asarray(values, float)


@dataclass(frozen=True)
class DateFeature(Feature):
    heading, value_kind = "Dates", "date"

    name: str
    zone: str | None
    parts: list[NumberCoding]  # each is named for its part; the first is "day", from 1970

    @classmethod
    def fit(
        cls, name: str, column: Column, weight: Array | None, robust: bool, with_cycles: bool = True
    ) -> Self:
        zone = getattr(next(iter(pd.Series(column).dropna()), None), "tzinfo", None)
        zone = None if zone is None else _zone_name(zone)
        dates = as_dates(column, name, zone)
        days, known = date_part(dates, "day"), np.asarray(dates.notna())
        if robust and known.any():
            days = days.copy()
            days[known] = tamed(days[known], name, _day_as_text)
        time = NumberCoding.fit("day", days, weight)
        weight = None if weight is None else weight[known]
        cycles = [
            NumberCoding.fit(part, date_part(dates[known], part), weight)
            for part, length in CYCLE_DAYS.items()
            if with_cycles and time.high - time.low >= MIN_CYCLES * length
        ]
        return cls(name, zone, [time, *(cycle for cycle in cycles if cycle.roles)])

    @property
    def roles(self) -> list[Role]:
        time, *cycles = self.parts
        return time.roles + [Role.CURVE] * len(cycles)

    @property
    def number(self) -> NumberCoding:
        return self.parts[0]

    @property
    def n_rising(self) -> int | None:
        return self.number.n_rising if len(self.parts) == 1 else None

    @property
    def time_zone(self) -> str | None:
        return self.zone

    def written_at(self, minutes: int) -> Self:
        zone = datetime.timezone(datetime.timedelta(minutes=minutes))
        return replace(self, zone=self.zone or str(zone))

    def encode(self, column: Column) -> list[Array]:
        dates = as_dates(column, self.name, self.zone)
        self.number.warn_of_new_gaps(self.name, np.asarray(dates.isna()))
        return [c for part in self.parts for c in part.encode_values(date_part(dates, part.name))]

    def expressions(self, language: Language) -> list[Any]:
        dates = language.dates(self.name, self.zone)
        parts = ((part, language.date_part(dates, part.name)) for part in self.parts)
        return [e for part, values in parts for e in part.expressions_of(language, values)]

    def _days(self, column: Column) -> Array:
        return date_part(as_dates(column, self.name, self.zone), "day")

    def bins(self, column: Column) -> Array:
        return bin_codes(self._days(column))

    def detail(self) -> str:
        return self.number.detail()

    def cells(self, column: Column) -> Binning:
        centers, low = self.number.spaced((np.arange(CELLS) + 0.5) / CELLS), self.number.low
        # Keep to one weekday, or else one hour, so that the calendar draws no stripes.
        if period := next((days for days in (7, 1) if centers[1] - centers[0] >= days), None):
            centers = low + np.floor((centers - low) / period) * period
        return Binning.of_numbers(self._days(column).clip(low, self.number.high), centers)

    def grid(self, count: int, every_cycle: bool = False) -> Array:
        points = self.number.spaced(np.linspace(0, 1, CYCLE_POINTS if every_cycle else count))
        # Whole days, unless the hour matters: between the days there were no rows.
        daily = all(part.name != "hour of day" for part in self.parts)
        if every_cycle and daily and np.ptp(points) > count / 8:
            return np.unique(self.number.low + np.round(points - self.number.low))
        return points

    def values_at(self, points: Array) -> pd.Series:
        return pd.Series(pd.to_datetime(np.round(points * 86_400), unit="s"))


def _day_as_text(day: float) -> str:
    return str(np.datetime64(int(day // 1), "D"))


def _zone_name(zone: object) -> str:
    """A name that pandas can read back; a zone without one is kept as UTC."""
    if place := re.search(r"zoneinfo/([\w/+-]+)", str(zone)):  # as dateutil spells it
        zone = place[1]
    try:
        pd.Timestamp(0, tz=str(zone))
    except (KeyError, ValueError):
        return "UTC"
    return str(zone)
