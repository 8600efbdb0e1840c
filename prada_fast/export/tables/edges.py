"""Round numbers and dates at which to cut a feature, and the cuts that lose least."""

import datetime
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from prada_fast.data.features.base import Feature
from prada_fast.data.values import as_numbers
from prada_fast.errors import InputError
from prada_fast.export.tables.bins import cycle_of
from prada_fast.network import Array

CANDIDATES = 120
TAILS = 0.0, 0.001, 0.002, 0.004, 0.996, 0.998, 0.999, 1.0
MAX_EDGES = 1000  # of the user's
DAY_BEFORE_2000 = 10_956  # a season counts the days of that leap year
CALENDAR_STEPS = ("Y", 1), ("M", 3), ("M", 1), ("D", 1), ("h", 1), ("m", 1), ("s", 1)
_TIMES = datetime.timedelta, datetime.time, datetime.date, np.timedelta64, np.datetime64


def _are_times(given: Any) -> bool:
    """NumPy would count them in its own unit, and not in a column's seconds or hours."""
    return any(isinstance(edge, _TIMES) for edge in given)


def given_edges(feature: Feature, given: Any) -> Array:
    """Ends that every value lies within cut nothing, and are left out."""
    name = feature.name
    if feature.parameter:
        raise InputError(f"bins are for features, but {name!r} is the model's {feature.parameter}")
    if not feature.number:
        raise InputError(f"bins are for numbers and dates, but {name!r} is a category")
    try:
        if np.ndim(given) != 1:
            raise TypeError
        if feature.value_kind != "date":
            values = as_numbers(pd.Series(list(given)), name) if _are_times(given) else given
            edges = np.array(values, float)
        elif np.asarray(given).dtype.kind in "fiu" and len(given):
            raise TypeError
        else:
            edges = feature.points_of(pd.Series(pd.to_datetime(list(given), format="ISO8601")))
    except (TypeError, ValueError):
        kind = "dates" if feature.value_kind == "date" else "numbers"
        raise InputError(f"the bins of {name!r} must be a list of {kind}, not {given!r}") from None
    if np.isnan(edges).any() or not (edges[1:] > edges[:-1]).all() or len(edges) > MAX_EDGES:
        raise InputError(
            f"the bins of {name!r} must be at most {MAX_EDGES:,} edges, each above the one before"
        )
    low, high = cycle_of(feature) or (-np.inf, np.inf)
    if ((edges < low) | (edges > high)).any():
        raise InputError(f"the bins of {name!r} must lie in its cycle, from {low:g} to {high:g}")
    return edges[(low < edges) & (edges < high)]


def _rounded_down(feature: Feature, point: float, gap: float) -> Iterator[tuple[float, float]]:
    """Yield ever less round points at or under this one, each with its count of digits."""
    if feature.value_kind == "date" or feature.is_yearly:
        origin = DAY_BEFORE_2000 * feature.is_yearly
        time = np.datetime64(round((point + origin) * 86_400), "s")
        for rank, (unit, count) in enumerate(CALENDAR_STEPS):
            start = (time.astype(f"M8[{unit}]").astype(int) // count * count).astype(f"M8[{unit}]")
            yield start.astype("M8[s]").astype(int) / 86_400 - origin, rank
        return
    top = math.floor(math.log10(max(abs(point), gap))) + 1
    for power in range(top, top - 16, -1):
        for step, digits in ((10, top - power), (5, top - power + 0.5)):
            count = math.floor(point / float(f"{step}e{power - 1}") + 1e-9)
            yield float(f"{count * step}e{power - 1}"), digits


def round_edges(
    feature: Feature, points: Array, weight: Array, count: int = CANDIDATES
) -> tuple[Array, Array]:
    """Return the roundest point between each quantile and the next, and its digits. Between whole
    numbers, that is a whole number."""
    anchors, places = np.unique(points, return_inverse=True)
    if len(anchors) > count:
        reached = np.cumsum(np.bincount(places, weight))
        shares = np.append(np.linspace(0, 1, count), TAILS) * reached[-1]
        even = np.searchsorted(anchors, feature.grid(count // 4)[:: 1 + 9 * feature.is_yearly])
        chosen = np.append(np.searchsorted(reached, shares), even)
        anchors = anchors[np.unique(chosen.clip(max=len(anchors) - 1))]
    found = {}
    for low, high in zip(anchors[:-1].tolist(), anchors[1:].tolist(), strict=True):
        options = _rounded_down(feature, high, high - low)
        edge, digits = next((own for own in options if own[0] > low), (high, 16.0))
        found[edge] = digits
    edges = np.array(sorted(found))
    return edges, np.array([found[edge] for edge in edges.tolist()])


def best_cuts(
    values: Array, shares: Array, most: int, fees: Array | float = 0.0
) -> list[tuple[Array, float]]:
    """Merge neighbouring rows into 1, 2, ... `most` runs, by dynamic programming. Return for each
    count the places of the edges that stay, and the sum of squares within runs plus their fees."""
    n = len(shares)
    sums = np.vstack([0 * values[0], np.cumsum(shares[:, None] * values, axis=0)])
    totals, squares = (np.append(0, np.cumsum(s)) for s in (shares, shares * (values**2).sum(1)))
    norms = (gram := sums @ sums.T).diagonal()
    between = (norms + norms[:, None] - 2 * gram) / np.maximum(totals - totals[:, None], 1e-12)
    within = np.maximum(squares - squares[:, None] - between, 0)  # of the rows from i to j - 1
    within[np.tril_indices(n + 1)] = np.inf
    within[1:n] += np.reshape(fees, (-1, 1))
    best, starts, found = within[0], list[Array](), []
    for _ in range(min(most, n)):
        cuts = [n]
        for start in reversed(starts):
            cuts.append(start[cuts[-1]])
        found.append((np.array(cuts[:0:-1], int) - 1, float(best[n])))
        starts.append((extended := best[:, None] + within).argmin(axis=0))
        best = extended.min(axis=0)
    return found
