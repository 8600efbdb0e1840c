"""Encodes a column of dates as time itself, plus its place in each cycle that the data cover."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from prada_fast.data.features.layout import Role
from prada_fast.data.features.numbers import NumberFeature
from prada_fast.data.table import Column
from prada_fast.data.values import as_dates
from prada_fast.network import Array

CYCLE_DAYS = {"day of year": 365, "day of week": 7, "hour of day": 1}
MIN_CYCLES = 1.5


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
class DateFeature:
    name: str
    zone: str | None
    parts: list[NumberFeature]  # each is named for its part; the first is "day", from 1970

    @classmethod
    def fit(cls, name: str, column: Column, weight: Array | None) -> DateFeature:
        zone = getattr(column.dtype, "tz", None)
        zone = None if zone is None else _zone_name(zone)
        dates = as_dates(column, name, zone)
        time = NumberFeature.fit("day", date_part(dates, "day"), weight)
        known = np.asarray(dates.notna())
        weight = None if weight is None else weight[known]
        cycles = [
            NumberFeature.fit(part, date_part(dates[known], part), weight)
            for part, days in CYCLE_DAYS.items()
            if time.high - time.low >= MIN_CYCLES * days
        ]
        return cls(name, zone, [time, *(cycle for cycle in cycles if cycle.roles)])

    @property
    def roles(self) -> list[Role]:
        time, *cycles = self.parts
        return time.roles + [Role.CURVE] * len(cycles)

    def encode(self, column: Column) -> list[Array]:
        dates = as_dates(column, self.name, self.zone)
        self.parts[0].warn_of_new_gaps(self.name, np.asarray(dates.isna()))
        return [c for part in self.parts for c in part.encode_values(date_part(dates, part.name))]


def _zone_name(zone: object) -> str:
    """A name that pandas can read back; a zone without one is kept as UTC."""
    try:
        pd.Timestamp(0, tz=str(zone))
    except (KeyError, ValueError):
        return "UTC"
    return str(zone)
