"""Keeps a season near the one that was observed.

Where rows share noise, few years confirm little, and a season is shrunk toward a gentle wave. But
people read it as what the months were like. So shrinkage may move no month by more than a small
share of the season's range, as in Efron and Morris's limited translation.
"""

import numpy as np

from prada_fast.data.features.calendar import MONTH_STARTS
from prada_fast.data.features.cycles import RADIUS
from prada_fast.network import Network
from prada_fast.training import budgets, choices
from prada_fast.training.auto.sums.backfitting import Backfitting
from prada_fast.training.auto.sums.drawing import Piece
from prada_fast.training.binning import values_at_bins

MONTHS = len(MONTH_STARTS)
RIDGE = 1e-3  # of a bump's squared height: a month without rows gets none


def limit_shrinkage(fit: Backfitting, season: int, fitted: Network) -> list[Piece]:
    """Add to the scores what the `fitted` main effect misses beyond that, and return it."""
    grid = fit.grids.of((season,), budgets.FINEST_BINS)
    (bins,), (cells, scales) = grid.sides, fit.sums(grid)
    pull, weight = cells[:-1].sum(axis=0).T / np.array(scales)[:, None]
    angles = np.arctan2(bins.points[:, 1], bins.points[:, 0]) % (2 * np.pi)
    days = np.round(1 + angles / (2 * np.pi) * 366)
    in_month = np.eye(MONTHS)[np.searchsorted(MONTH_STARTS, days, "right") - 1].T
    in_month = in_month[in_month @ weight > 0]
    shares = in_month * weight / (in_month @ weight)[:, None]
    missed = fit.bounded(in_month @ pull / (in_month @ weight) - pull.sum() / weight.sum())
    drawn = shares @ values_at_bins(fitted, bins) @ fitted.output_weights
    allowed = choices.SEASON_SHRINKAGE * np.ptp(drawn)
    if not (allowed and (excess := missed - missed.clip(-allowed, allowed)).any()):
        return []
    bumps = _bumps(fitted.n_columns, bins.axis.column)
    outputs = values_at_bins(bumps, bins) + 1
    means = shares @ outputs
    weights = np.linalg.solve(means.T @ means + RIDGE * np.eye(MONTHS), excess @ means)
    values = outputs @ weights
    level = float(np.average(values, weights=weight))
    fit.store.add(grid.steps, values - level)
    return [
        Piece.of(bumps.with_output_weights(weights, weights.sum() - level), grid, values - level)
    ]


def _bumps(n_columns: int, cosine: int) -> Network:
    """Return a unit for each month, which is high over about that month."""
    spacing = 2 * np.pi / MONTHS
    angles, slope = spacing * (np.arange(MONTHS) + 0.5), 1.2 / (spacing * np.sin(spacing / 2))
    w1 = np.zeros((n_columns, MONTHS))
    w1[cosine : cosine + 2] = slope / RADIUS * np.array([np.cos(angles), np.sin(angles)])
    return Network.of(w1, np.full(MONTHS, -slope * np.cos(spacing / 2)), np.ones(MONTHS), 0.0)
