"""Finds sudden shifts of level along a trend, such as a closure or a new instrument.

A trend is stiff, so that it cannot draw the season. It would smear a shift over a year, and leave
the rest of it to the season. So each shift gets one sharp unit, which is fitted together with a
correction of the smooth part. The season may already hold some of it, so each time of year is
measured from its mean over the years.
"""

from functools import partial

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from prada_fast.data.sharing.detection import MEDIAN_SQUARE
from prada_fast.network import Array, Network
from prada_fast.training import budgets, choices
from prada_fast.training.auto.basis.dictionary import JUMP_SLOPE, MAX_BUMP_SLOPE
from prada_fast.training.auto.sums.backfitting import Backfitting
from prada_fast.training.auto.sums.drawing import Piece
from prada_fast.training.binning import Bins, smooth_functions, values_at_bins
from prada_fast.training.problem import Trend

LEAST_WINDOW = 4  # bins on each side of a shift, of which half must be there at an end
YEAR, LEAST_DAYS = 365.25, 3.0  # a time of year spans at least so many
THIN_SHARE = 0.2  # of the usual weight: the few sites that report first must not shift the trend
RIDGE = 1e-5  # of the weight: neighbouring smooth units are nearly copies


def add_jumps(fit: Backfitting, trend: Trend, step_days: float) -> list[Piece]:
    """Add any shifts to the scores, and return them. The trend so far turns once in `step_days`."""
    grid = fit.grids.of((trend.feature,), budgets.FINEST_BINS)
    (bins,), (cells, scales) = grid.sides, fit.sums(grid)
    pull, weight = cells[:-1].sum(axis=0).T / np.array(scales)[:, None]
    usual = np.median(weight[weight > 0]) if weight.any() else 0
    seen = np.flatnonzero(weight[: bins.ordered] > THIN_SHARE * usual)
    days = max(choices.SPELL_DAYS, choices.FOLDS_FOR_A_STEP * (trend.fold_days or 0))
    window = max(int(len(seen) * days / trend.days), LEAST_WINDOW)
    if not (windows := [n for n in (window, 3 * window) if 6 * n <= len(seen)]):
        return []
    weight, times = weight[seen], bins.points[seen, 0]
    centred = partial(_less_means, _times_of_year(times, trend), weight)
    means = centred(fit.bounded(pull[seen] / weight))
    count = int(trend.days / step_days) + 1
    found = smooth_functions(fit.grids.layout, bins, count)
    left, n_smooth = means, found.n_units
    for _ in range(budgets.MOST_JUMPS):
        surprise, place = max(_clearest_shift(left, weight / fit.dispersion, n) for n in windows)
        if surprise < choices.JUMP_Z:
            break
        units = found.joined(_step(found.n_columns, bins, seen[place - 1], seen[place], trend))
        outputs = values_at_bins(units, bins)[seen]
        inputs, shares = np.array(list(map(centred, outputs.T))), weight / weight.sum()
        gram = inputs * shares @ inputs.T + RIDGE * np.eye(len(inputs))
        weights = np.linalg.solve(gram, inputs @ (shares * means))
        found = units.with_output_weights(weights, -shares @ outputs @ weights)
        left = means - weights @ inputs
    if found.n_units == n_smooth:
        return []
    fit.store.add(grid.steps, _values(found, bins))
    return [Piece.of(found, grid, _values(found, bins))]


def _times_of_year(times: Array, trend: Trend) -> Array:
    """Return each bin's group. Without a season, or with under two years, there is one."""
    if trend.season is None or trend.days < 2 * YEAR:
        return np.zeros(len(times), int)
    days = (times - times[0]) / np.ptp(times) * trend.days
    count = max(int(YEAR / max(1.5 * trend.days / len(times), LEAST_DAYS)), 1)
    return (days / YEAR % 1 * count).astype(int)


def _less_means(groups: Array, weight: Array, values: Array) -> Array:
    return (
        values - np.bincount(groups, weight * values)[groups] / np.bincount(groups, weight)[groups]
    )


def _values(network: Network, bins: Bins) -> Array:
    return values_at_bins(network, bins) @ network.output_weights + network.b2


def _clearest_shift(means: Array, precisions: Array, window: int) -> tuple[float, int]:
    """Return its size in standard errors, and the first bin after it. The error is how much the
    medians on two sides usually differ, whatever noise the rows share, or else the rows' own."""
    gap = np.full(window // 2, np.nan)  # a window that hangs over an end is still half full
    medians = np.nanmedian(sliding_window_view(np.r_[gap, means, gap], window), axis=1)
    variances = sliding_window_view(np.r_[gap, 1 / precisions, gap], window)
    counts = np.isfinite(variances).sum(axis=1)
    variances = np.pi / 2 * np.nanmean(variances, axis=1) / counts
    shifts = medians[window:] - medians[:-window]
    usual = np.median(shifts**2) / MEDIAN_SQUARE * window / 2
    usual *= 1 / counts[window:] + 1 / counts[:-window]
    surprises = shifts**2 / np.maximum(usual, variances[window:] + variances[:-window])
    # Medians are alike over several places, so least squares chooses among those.
    middle = int(surprises.argmax()) + window - len(gap)
    near = slice(max(middle - window, 0), middle + window)
    values, weight = means[near], precisions[near]
    sums = np.cumsum(weight * (values - np.average(values, weights=weight)))[:-1]
    before = np.cumsum(weight)[:-1]
    gains = -sums * np.sign(shifts[surprises.argmax()]) / np.sqrt(before * (weight.sum() - before))
    return float(surprises.max() ** 0.5), near.start + 1 + int(gains.argmax())


def _step(n_columns: int, bins: Bins, before: int, after: int, trend: Trend) -> Network:
    """Return a unit that turns between two bins, and within a day if they span several."""
    times = bins.points[: bins.ordered, 0]
    centre, width = (times[before] + times[after]) / 2, times[after] - times[before]
    if after == before + 1 and bins.ordered > budgets.FINEST_BINS // 2:
        centre, width = bins.axis.edges[before], min(width, np.ptp(times) / trend.days)
    w1 = np.zeros((n_columns, 1))
    w1[bins.axis.column] = slope = min(JUMP_SLOPE / width, MAX_BUMP_SLOPE)
    return Network.of(w1, [-slope * centre], [1.0], 0.0)
