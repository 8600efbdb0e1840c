"""A date's holiday, as a category."""

from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from importlib.util import find_spec
from typing import Any, Self

import numpy as np
import pandas as pd
from dateutil.easter import easter

from prada_fast.data.features.calendar import FIRST_MONDAY, date_part, grain_of, zone_at
from prada_fast.data.features.categories import MAX_FLAGS, CategoryFeature
from prada_fast.data.features.language import Language
from prada_fast.data.table import Column
from prada_fast.data.values import as_dates
from prada_fast.errors import InputError
from prada_fast.network import Array

Holidays = str | Mapping[str, Any] | None
ORDINARY, OTHER = "no holiday", "other holiday"
YEARS_AHEAD = 30  # of a country's calendar that a model keeps, so that it predicts by itself
KINDS = "public", "bank", "de_facto", "unofficial"  # of the library's; schools' last for weeks


@dataclass(frozen=True)
class HolidayFeature(CategoryFeature):
    """The first level is that of all the days which are not listed, and of a missing date."""

    is_holiday = True

    source: str = ""  # the column's name
    zone: str | None = None
    days: list[int] = field(default_factory=list)  # since 1970, in order
    day_levels: list[int] = field(default_factory=list)  # each one's place in `levels`

    @classmethod
    def learn(
        cls, name: str, dates: pd.DatetimeIndex, weight: Array | None, holidays: Holidays
    ) -> Self | None:
        """Return None if no date is a holiday, or all are. Weekly rows get their week's."""
        years = range(dates.min().year - 1, min(dates.max().year + YEARS_AHEAD, 9998) + 1)
        names = _of_country(holidays, years) if isinstance(holidays, str) else _as_given(holidays)
        if grain_of(dates) == "week":
            mondays = ((day - (day - FIRST_MONDAY) % 7, names[day]) for day in sorted(names)[::-1])
            names = {monday + day: label for monday, label in mondays for day in range(7)}
        days, rows = np.unique(np.floor(date_part(dates, "day")).astype(int), return_inverse=True)
        seen = Counter(names[day] for day in days.tolist() if day in names)
        if not 0 < seen.total() < len(days):
            return None
        kept = {label for label, _ in seen.most_common(MAX_FLAGS - 1 - (len(seen) >= MAX_FLAGS))}
        names = {day: n if n in kept else OTHER for day, n in sorted(names.items()) if n in seen}
        in_calendar = dict.fromkeys(names[day] for day in days.tolist() if day in names)
        levels: list[str | None] = [ORDINARY, *in_calendar]
        labels = [names.get(day, ORDINARY) for day in days.tolist()]
        shares = cls.shares_of(np.array(list(map(levels.index, labels)))[rows], weight, False)
        day_levels = list(map(levels.index, names.values()))
        return cls(name, levels, shares, days=list(names), day_levels=day_levels)

    @property
    def column(self) -> str:
        return self.source

    def written_at(self, minutes: int) -> Self:
        return replace(self, zone=self.zone or zone_at(minutes))

    @cached_property
    def _steps(self) -> tuple[Array, Array]:
        """The days on which the level may change, and the level before and after each."""
        by_day = dict(zip(self.days, self.day_levels, strict=True))
        edges = np.union1d(self.days, np.add(self.days, 1))
        return edges, np.array([0, *(by_day.get(day, 0) for day in edges.tolist())])

    def read(self, column: Column) -> Column:
        edges, codes = self._steps
        days = date_part(as_dates(column, self.source, self.zone), "day")
        places = np.searchsorted(edges, days, side="right")  # NaN comes last
        return pd.Series(pd.Categorical.from_codes(codes[places], self.levels))

    def lookup_expression(self, language: Language, numbers: Iterable[float]) -> Any:
        edges, codes = self._steps
        steps = np.array(list(numbers), float)[codes]
        changes = np.flatnonzero(np.diff(steps))
        days = language.date_part(language.dates(self.source, self.zone), "day")
        # Far less than a second, which a division by 86,400 may lose.
        days = language.named(language.filled(language.linear([(1.0, days)], 1e-8), edges[0] - 1.0))
        kept = steps[np.append(0, changes + 1)]
        return language.stepped(days, edges[changes].astype(float).tolist(), kept.tolist())


def _day_numbers(dates: Any) -> list[int]:
    days = date_part(pd.DatetimeIndex(dates).tz_localize(None).dropna(), "day")
    return np.floor(days).astype(int).tolist()


def listed_dates(name: object, dates: Any) -> pd.DatetimeIndex:
    """Return the dates that the user gave for one holiday."""
    values = pd.Series(list(dates) if pd.api.types.is_list_like(dates) else [dates])
    return as_dates(values, f"holidays[{name!r}]", None).dropna()


def _as_given(holidays: Mapping[str, Any] | None) -> dict[int, str]:
    """Of two names for one day, the first counts."""
    names: dict[int, str] = {}
    for name, dates in (holidays or {}).items():
        if name in (ORDINARY, OTHER) or not isinstance(name, str):
            raise InputError(f"holidays needs {{name: dates}}, and {name!r} cannot be a name")
        names = dict.fromkeys(_day_numbers(listed_dates(name, dates)), name) | names
    return names


def _of_country(code: str, years: range) -> dict[int, str]:
    """Return English names by day. Where Easter's Friday or Monday is kept, so is its Sunday."""
    if find_spec("holidays") is None:
        message = "a country's holidays need the package holidays: pip install holidays"
        raise ModuleNotFoundError(message, name="holidays")
    from holidays import country_holidays

    country, _, region = code.partition("-")
    try:
        kinds = country_holidays(country.upper(), region.upper() or None).supported_categories
    except NotImplementedError as error:
        raise InputError(
            f"holidays needs a country such as 'US' or 'DE-BY', or {{name: dates}}: {error}"
        ) from None
    names: dict[int, str] = {}
    for kind in (kind for kind in KINDS if kind in kinds):
        calendar = country_holidays(
            country.upper(), region.upper() or None, years, language="en_US", categories=kind
        )
        firsts = (calendar.get_list(day)[0] for day in calendar)
        names = dict(zip(_day_numbers(list(calendar)), firsts, strict=True)) | names
    sundays = _day_numbers([easter(year) for year in years])
    if any(all(day + offset in names for day in sundays[-5:]) for offset in (-2, 1)):
        names = dict.fromkeys(sundays, "Easter Sunday") | names
    return names
