"""Dates as arithmetic on seconds, so that a language needs no calendar or time zones of its own."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from prada_fast.export.recipe import ModelLanguage

DAY = 86_400
DAYS_BEFORE_1970 = 719_162  # since the first of January of the year 1
ZONE_YEARS = 1970, 2070  # outside them, a zone keeps its nearest offset


class CalendarLanguage(ModelLanguage):
    @abstractmethod
    def seconds(self, name: str) -> Any:
        """The times as they are written, since 1970."""

    @abstractmethod
    def utc_seconds(self, name: str) -> Any:
        """Missing for a time that has no offset from UTC."""

    @abstractmethod
    def stepped(self, values: Any, edges: Sequence[float], steps: Sequence[float]) -> Any:
        """steps[i], where i of the edges are at or under the value."""

    def dates(self, name: str, zone: str | None) -> Any:
        if zone is None:
            return self.named(self.seconds(name))
        utc = self.named(self.utc_seconds(name))
        local = self.linear([(1.0, utc), (1.0, self.stepped(utc, *zone_offsets(zone)))])
        return self.named(self.filled(local, self.seconds(name)))

    def quotient(self, whole: Any, divisor: int) -> Any:
        """Of a whole number. The half keeps rounding from reaching the next one down."""
        return self.apply("floor", self.linear([(1 / divisor, whole)], 0.5 / divisor))

    def _remainder(self, whole: Any, divisor: int, most: int | None = None) -> Any:
        count = self.quotient(whole, divisor)
        count = count if most is None else self.clipped(self.filled(count, 0.0), 0.0, float(most))
        return self.named(self.linear([(1.0, whole), (-float(divisor), count)]))

    def date_part(self, dates: Any, part: str) -> Any:
        if part == "day":
            return self.linear([(1 / DAY, dates)])
        day = self.quotient(self.apply("floor", dates), DAY)
        if part == "hour of day":
            return self.linear([(1 / 3600, self.linear([(1.0, dates), (-float(DAY), day)]))])
        if part == "day of week":  # 1970 began on a Thursday
            return self._remainder(self.linear([(1.0, day)], 3.0), 7)
        if part == "day of year":
            return self.linear([(1.0, self._day_in_year(day, DAYS_BEFORE_1970))], 1.0)
        # Counted from 1 March, a day has the same number in every year.
        day = self._day_in_year(day, DAYS_BEFORE_1970 + 306)
        return self.linear([(1.0, self._remainder(self.linear([(1.0, day)], 60.0), 366))], 1.0)

    def _day_in_year(self, day: Any, days_before: int) -> Any:
        """Take off whole spans of 400, 100, 4 and 1 years. A leap day ends the last of each."""
        day = self._remainder(self.linear([(1.0, day)], days_before), 146_097)
        return self._remainder(self._remainder(self._remainder(day, 36_524, 3), 1461), 365, 3)


def zone_offsets(zone: str) -> tuple[list[float], list[float]]:
    """Return when the zone's offset changes, in seconds of UTC, and its value before and after."""

    def offsets(seconds: np.ndarray) -> np.ndarray:
        times = pd.DatetimeIndex(seconds.astype("M8[s]"), tz="UTC")
        local = times.tz_convert(zone).tz_localize(None)
        return (local - times.tz_localize(None)).total_seconds().to_numpy()

    first, last = (np.datetime64(str(year), "s").astype(int) for year in ZONE_YEARS)
    days = np.arange(first, last, DAY)
    changes = np.flatnonzero(np.diff(daily := offsets(days)))
    before, after = days[changes], days[changes + 1]
    while (after - before > 1).any():
        is_before = offsets(middle := (before + after) // 2) == daily[changes]
        before, after = np.where(is_before, middle, before), np.where(is_before, after, middle)
    return after.astype(float).tolist(), daily[np.append(0, changes + 1)].tolist()
