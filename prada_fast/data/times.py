"""Durations and times of day, which become numbers in the unit that a model first met them in."""

import datetime
import re
from typing import Any

import numpy as np
import pandas as pd

SECONDS_IN = {"seconds": 1, "hours": 3600}
_CLOCK = re.compile(
    r"(?:(?P<days>-?\d+) days?,? ?)?(?:(?P<sign>[-+]?)(?P<hours>\d+):(?P<minutes>[0-5]\d)"
    r"(?::(?P<seconds>[0-5]\d(?:[.,]\d+)?))?(?: ?(?P<half>[ap])\.?m\.?)?)?",
    re.IGNORECASE,
)
_DOTTED = re.compile(r"^([01]?\d|2[0-4])\.([0-5]\d)\.([0-5]\d)$")


def seconds_in(value: Any) -> float:
    """Of a duration or a time of day, typed or as text. Anything else gives NaN."""
    if isinstance(value, datetime.timedelta | np.timedelta64):
        return float(pd.Timedelta(value).total_seconds())
    if isinstance(value, datetime.time):
        return 3600 * value.hour + 60 * value.minute + value.second + value.microsecond / 1e6
    text = _DOTTED.sub(r"\1:\2:\3", value.strip()) if isinstance(value, str) else ""
    if not text or not (parts := _CLOCK.fullmatch(text)):
        return np.nan
    days, hours, minutes, seconds = (
        float((parts[name] or "0").replace(",", "."))
        for name in ("days", "hours", "minutes", "seconds")
    )
    if parts["half"]:
        hours = hours % 12 + 12 * (parts["half"].lower() == "p") if hours <= 12 else np.nan
    return 86_400 * days + (3600 * hours + 60 * minutes + seconds) * (-1) ** (parts["sign"] == "-")


def unit_of(column: Any) -> str | None:
    """Return the unit that a typed column takes by itself, if it holds durations or times."""
    dtype = getattr(column, "dtype", None)
    if getattr(dtype, "kind", "") == "m":
        return "seconds"
    if not (isinstance(dtype, np.dtype) and dtype.kind == "O"):
        return None
    content = pd.api.types.infer_dtype(column, skipna=True)
    return {"timedelta": "seconds", "timedelta64": "seconds", "time": "hours"}.get(content)


def in_unit(column: Any, unit: str) -> Any:
    """A column of numbers is in the unit already. One with other values is left to be refused."""
    if column is None or column.dtype.kind not in "mOU":
        return column
    series = pd.Series(column)
    if series.dtype.kind == "m":
        return series.dt.total_seconds() / SECONDS_IN[unit]
    codes, distinct = pd.factorize(series)
    seconds = np.array([*map(seconds_in, distinct), np.nan])
    if np.isnan(seconds[:-1]).any():
        return column
    return pd.Series(seconds[codes] / SECONDS_IN[unit], series.index, name=series.name)
