"""What counts as too few rows to learn from, and as too far from all the others."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from prada_fast.data.notices import DataWarning
from prada_fast.network import Array
from prada_fast.text import counted

HANDFUL = 5
STRAY_ROWS = 2  # too few even for a shrunken effect, since one of them is half the evidence
FAR = 1.0  # no row may move a prediction by so many of the target's standard deviations
WILD_GAP = 5  # times the range of all the other values
MIN_DISTINCT = 5  # among those: a flag or a small count has no range to judge by


@dataclass(frozen=True)
class Outlier:
    """A training value that the fit took as another. A date is text."""

    row: int
    column: str
    value: float | str
    taken_as: float | str
    is_target: bool = False
    predicted: float | None = None  # of a target, once there is a model


def handful(n_rows: int) -> int:
    """Return the most rows that may not place a unit by themselves."""
    return min(HANDFUL, n_rows // 40)


def stray(n_rows: int) -> int:
    """Return the most rows that get no effect of their own."""
    return min(STRAY_ROWS, handful(n_rows))


def tame_range(values: Array) -> tuple[float, float]:
    """Return the range without a handful of values that a wide gap parts from all the others."""
    few, n = handful(len(values)), len(values)
    ends = np.partition(values, [few, n - 1 - few])
    lows, highs = np.sort(ends[: few + 1]) / 2, np.sort(ends[n - 1 - few :])[::-1] / 2
    low = high = few
    # Outward from the bulk. Halves, so that no difference overflows.
    while True:
        reach = highs[high] - lows[low]
        if low and (lows[low] - lows[low - 1]) / WILD_GAP <= reach:
            low -= 1
        elif high and (highs[high - 1] - highs[high]) / WILD_GAP <= reach:
            high -= 1
        else:
            break
    if (low or high) and len(np.unique(values)) - low - high >= MIN_DISTINCT:
        return 2 * float(lows[low]), 2 * float(highs[high])
    return float(values.min()), float(values.max())


def tamed(
    values: Array,
    name: str,
    text: Callable[[float], str] = "{:.6g}".format,
    bounds: tuple[float, float] | None = None,
) -> Array:
    """Draw wild values in to the nearest other, and warn. They would squash all the rest."""
    low, high = bounds or tame_range(values)
    if not (wild := (values < low) | (values > high)).any():
        return values
    message = (
        f"{name!r} has {counted(int(wild.sum()), 'value')} far beyond all the others, such as "
        f"{text(values[wild][0])}; the fit keeps it between {text(low)} and {text(high)}"
    )
    warnings.warn(DataWarning(message, name), stacklevel=2)
    return values.clip(low, high)
