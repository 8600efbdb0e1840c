"""Finds sudden shifts of level along a trend, such as a closure or a new instrument.

A trend is stiff, so that it cannot draw the season. It would smear a shift over a year, and leave
the rest of it to the season. So each shift gets one sharp unit, which is fitted together with a
correction of the smooth part.
"""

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
RIDGE = 1e-5  # of the weight: neighbouring smooth units are nearly copies


def add_jumps(fit: Backfitting, trend: Trend) -> list[Piece]:
    """Add any shifts to the scores, and return them."""
    grid = fit.grids.of((trend.feature,), budgets.FINEST_BINS)
    (bins,), (cells, scales) = grid.sides, fit.sums(grid)
    pull, weight = cells[:-1].sum(axis=0).T / np.array(scales)[:, None]
    seen = np.flatnonzero(weight[: bins.ordered] > 0)
    days = max(choices.SPELL_DAYS, choices.FOLDS_FOR_A_STEP * (trend.fold_days or 0))
    window = max(int(len(seen) * days / trend.days), LEAST_WINDOW)
    if len(seen) < 6 * window:
        return []
    means, weight = fit.bounded(pull[seen] / weight[seen]), weight[seen]
    count = int(trend.days / choices.DAYS_FOR_A_STEP) + 1
    found = smooth_functions(fit.grids.layout, bins, count)
    left, n_smooth = means, found.n_units
    for _ in range(budgets.MOST_JUMPS):
        if (place := _clearest_shift(left, weight / fit.dispersion, window)) is None:
            break
        units = found.joined(_step(found.n_columns, bins, seen[place - 1], seen[place], trend))
        found = _fitted(units, values_at_bins(units, bins)[seen], means, weight)
        left = means - _values(found, bins)[seen]
    if found.n_units == n_smooth:
        return []
    fit.store.add(grid.steps, _values(found, bins))
    return [Piece.of(found, grid, _values(found, bins))]


def _values(network: Network, bins: Bins) -> Array:
    return values_at_bins(network, bins) @ network.output_weights + network.b2


def _clearest_shift(means: Array, precisions: Array, window: int) -> int | None:
    """Return the first bin after the shift. The medians on its two sides must differ far more than
    they usually do, whatever noise the rows share, and than their rows' own noise explains."""
    gap = np.full(window // 2, np.nan)  # a window that hangs over an end is still half full
    medians = np.nanmedian(sliding_window_view(np.r_[gap, means, gap], window), axis=1)
    variances = sliding_window_view(np.r_[gap, 1 / precisions, gap], window)
    counts = np.isfinite(variances).sum(axis=1)
    variances = np.pi / 2 * np.nanmean(variances, axis=1) / counts
    shifts = medians[window:] - medians[:-window]
    usual = np.median(shifts**2) / MEDIAN_SQUARE * window / 2
    usual *= 1 / counts[window:] + 1 / counts[:-window]
    surprises = shifts**2 / np.maximum(usual, variances[window:] + variances[:-window])
    if surprises.max() < choices.JUMP_Z**2:
        return None
    # Medians are alike over several places, so least squares chooses among those.
    middle = int(surprises.argmax()) + window - len(gap)
    near = slice(max(middle - window, 0), middle + window)
    values, weight = means[near], precisions[near]
    sums = np.cumsum(weight * (values - np.average(values, weights=weight)))[:-1]
    before = np.cumsum(weight)[:-1]
    gains = -sums * np.sign(shifts[surprises.argmax()]) / np.sqrt(before * (weight.sum() - before))
    return near.start + 1 + int(gains.argmax())


def _step(n_columns: int, bins: Bins, before: int, after: int, trend: Trend) -> Network:
    """Return a unit that turns between two bins, and within a day if they span several."""
    times = bins.points[: bins.ordered, 0]
    centre, width = (times[before] + times[after]) / 2, times[after] - times[before]
    if after == before + 1 and bins.ordered > budgets.FINEST_BINS // 2:
        centre, width = bins.axis.edges[before], min(width, np.ptp(times) / trend.days)
    w1 = np.zeros((n_columns, 1))
    w1[bins.axis.column] = slope = min(JUMP_SLOPE / width, MAX_BUMP_SLOPE)
    return Network.of(w1, [-slope * centre], [1.0], 0.0)


def _fitted(units: Network, outputs: Array, means: Array, weight: Array) -> Network:
    shares = weight / weight.sum()
    centred = outputs - (usual := shares @ outputs)
    gram = centred.T * shares @ centred + RIDGE * np.eye(len(usual))
    weights = np.linalg.solve(gram, shares * means @ centred)
    return units.with_output_weights(weights, float(shares @ means - usual @ weights))
