"""What an interaction with a trend says of later dates."""

import numpy as np

from prada_fast.network import Array
from prada_fast.training import choices
from prada_fast.training.binning import Bins


def with_level_end(
    table: Array, weight: Array, place: int, trend: Bins, days: float
) -> tuple[Array, Array]:
    """Return the table and the cells' weights that an interaction's units should be trained on.

    Later dates get the units' value at the last date, and no detail. So the table is held level
    over its last year: at the long-run mean, plus as much of that year's departure from it as
    earlier years carried on to the next. `trend` is the side at `place`, and spans so many `days`.
    """
    table, weight = (np.moveaxis(own, place, 0).copy() for own in (table, weight))
    times = trend.points[: trend.ordered, 0]
    length = min(choices.LEVEL_END_DAYS / days, choices.LEVEL_END_SHARE) * np.ptp(times)
    years_back = ((times[-1] - times) / (length + 1e-30)).astype(int)
    starts = np.flatnonzero(np.diff(years_back, prepend=-1))
    # A cell without rows counts a little, so that a closed site keeps what its table says.
    shares = weight[: trend.ordered] + 1e-6 * weight.mean() + 1e-30
    totals = np.add.reduceat(shares, starts)
    means = np.add.reduceat(shares * table[: trend.ordered], starts) / totals
    usual = np.sum(totals * means, axis=0) / totals.sum(axis=0)
    departures, pairs = means - usual, np.minimum(totals[1:], totals[:-1])
    carried = np.sum(pairs * departures[1:] * departures[:-1], dtype=float)
    carried /= np.sum(pairs * departures[:-1] ** 2, dtype=float) + 1e-300
    # Departures from their own mean look less lasting than they are, by about this (Kendall).
    carried += (1 + 3 * max(carried, 0)) / len(starts)
    table[starts[-1] : trend.ordered] = usual + np.clip(carried, 0, 1) * departures[-1]
    # Every forecast lies at the last date, whatever its season.
    weight[trend.ordered - 1] += (
        choices.FORECAST_SHARE * weight.sum() * totals[-1] / totals[-1].sum()
    )
    return np.moveaxis(table, 0, place), np.moveaxis(weight, 0, place)
