"""Ticks that are chosen when the axis knows its length, so that no labels touch."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any
from unicodedata import east_asian_width

import numpy as np
from matplotlib import ticker

from prada_fast.report import style

FONT_SIZE = 8.0
MOST = 9  # of evenly spaced ticks
ONLY_YEARS = 900  # days: a longer range is marked in years
_CALENDAR_STEPS = {
    "s": (1, 5, 15, 30),
    "m": (1, 5, 15, 30),
    "h": (1, 3, 6, 12),
    "D": (1, 2, 7, 14),
    "M": (1, 2, 3, 6),
    "Y": (1, 2, 5, 10, 20, 50, 100, 200, 500, 1000, 2000, 5000),
}
_DAYS = {"s": 1 / 86_400, "m": 1 / 1440, "h": 1 / 24, "D": 1, "M": 30.4, "Y": 365.25}

Marks = Mapping[float, str]


class _Fitting(ticker.Locator):
    def __init__(self, first: Marks, series: Sequence[Marks], extra: Marks, air: float) -> None:
        self.first, self.series, self.extra, self.air = first, series, extra, air
        self.texts: dict[float, str] = {}

    def __call__(self) -> Any:
        even = next((own for own in self.series if len(self._kept(own.items())) == len(own)), None)
        even = even or (self.series[-1] if self.series else {})
        self.texts = self._kept([*self.first.items(), *even.items(), *self.extra.items()])
        return sorted(self.texts)

    def _kept(self, marks: Iterable[tuple[float, str]]) -> dict[float, str]:
        axis: Any = self.axis
        is_x, scale = axis.axis_name == "x", axis.get_transform()
        length = axis.axes.bbox.size[1 - is_x] * 72 / axis.figure.dpi
        low, high = scale.transform(np.array(axis.get_view_interval()))
        kept, taken = {}, list[tuple[float, float]]()
        for point, text in marks:
            at = float(scale.transform(np.array([point]))[0] - low) / (high - low) * length
            letters = sum(1 + (east_asian_width(letter) in "WF") for letter in text)
            reach = FONT_SIZE * (0.33 * letters + 0.3 if is_x else 0.56) + self.air
            if all(abs(at - other) >= reach + its for other, its in taken):
                kept[point] = text
                taken.append((at, reach))
        return kept


def mark(
    axis: Any,
    series: Sequence[Marks] = (),
    first: Marks | None = None,
    extra: Marks | None = None,
    air: float = 3.0,
) -> None:
    """Mark `first`, then the first of the `series` that fits whole, then those of `extra` that
    there is room for. `air` is in points, on each side of a label."""
    locator, number = _Fitting(first or {}, series, extra or {}, air), style.number_format()
    most = len(locator.first) + len(locator.extra) + max(map(len, series), default=0)
    axis.set_major_locator(locator)
    axis.set_minor_locator(ticker.NullLocator())
    axis.set_major_formatter(lambda at, _: locator.texts.get(at) or number(at))
    axis.set_tick_params(labelsize=FONT_SIZE)
    if not air:  # the labels are users' own
        for tick in axis.get_major_ticks(most):
            tick.label1.set(**style.as_text())


def mark_levels(axis: Any, names: Marks) -> None:
    """The ends come first, if there is no room for all."""
    points = list(names)
    mark(axis, first={at: names[at] for at in (points[0], points[-1])}, extra=names, air=0)


def spelled(points: Iterable[float]) -> dict[float, str]:
    number = style.number_format()
    return {float(point): number(point) for point in points}


def round_numbers(low: float, high: float, is_whole: bool = False) -> list[Marks]:
    """Return evenly spaced series, from dense to sparse."""
    found, slack = list[Marks](), 1e-9 * (high - low)
    for count in (MOST - 1, 6, 5, 4, 3, 2):
        locator = ticker.MaxNLocator(count, steps=[1, 2, 5, 10], integer=is_whole)
        points = np.asarray(locator.tick_values(low, high))
        points = points[(points >= low - slack) & (points <= high + slack)]
        found.append(spelled(points[(points % 1 == 0) | (not is_whole)]))
    return [own for own in found if len(own) > 1] or found[:1]


def roundest(low: float, high: float, is_whole: bool) -> Marks:
    """For an uneven scale: 0, the powers of ten, and then ever less round numbers."""
    top = math.ceil(math.log10(max(abs(low), abs(high)) or 1))
    powers = [10.0**power for power in range(top, top - 10, -1)]
    points = [0.0] + [s * m * p for m in (1, 3, 5, 2) for p in powers for s in (1, -1)]
    points += [point for own in round_numbers(low, high, is_whole)[::-1] for point in own]
    return spelled(p for p in points if low <= p <= high and not (is_whole and p % 1))


def round_dates(low: float, high: float) -> list[Marks]:
    """Return series of days since 1970, from dense to sparse."""
    found: list[Marks] = []
    ends = np.array([round(low * 86_400), round(high * 86_400)], "M8[s]")
    for unit, steps in _CALENDAR_STEPS.items():
        if unit != "Y" and high - low > ONLY_YEARS:
            continue
        first, last = ends.astype(f"M8[{unit}]").astype(int)
        for step in (step for step in steps if high - low <= MOST * step * _DAYS[unit]):
            counts = np.arange(first - (first + 1970 * (unit == "Y")) % step, last + 1, step)
            dates = counts.astype(f"M8[{unit}]")
            days = dates.astype("M8[s]").astype(float) / 86_400
            texts = (str(d).replace("T", " ") + ":00" * (unit == "h") for d in dates)
            found.append({d: t for d, t in zip(days, texts, strict=True) if low <= d <= high})
    return [own for own in found if own]
