"""Shrunken means by level, and rough additive fits made of them."""

import numpy as np

from prada_fast.network import Array

BINS, SWEEPS = 32, 6


class LevelMeans:
    """The one-way random-effects model: level means, shrunk by their estimated reliability."""

    def __init__(self, codes: Array, values: Array, weight: Array, n_levels: int = 0) -> None:
        self.totals = np.bincount(codes, weight, n_levels)
        self.sums = np.bincount(codes, weight * values, n_levels)
        seen, total = self.totals > 0, self.totals.sum()
        self.mean = float(self.sums.sum() / total)
        explained = float(np.sum(self.sums[seen] ** 2 / self.totals[seen]))
        levels, spare_rows = int(seen.sum()), len(codes) - int(seen.sum())
        # The analysis-of-variance estimates. Without repeated levels there is nothing to learn.
        self.noise = max(float(weight @ values**2) - explained, 0.0) / max(spare_rows, 1)
        between = explained - total * self.mean**2 - (levels - 1) * self.noise
        spread = total - float(self.totals @ self.totals) / total
        self.variance = max(between, 0.0) / spread if spare_rows and levels > 1 else 0.0

    def shrunk(self, sums: Array, totals: Array) -> Array:
        reliability = self.variance / (totals * self.variance + self.noise + 1e-300)
        return (sums - self.mean * totals) * reliability

    @property
    def effects(self) -> Array:
        return self.shrunk(self.sums, self.totals)


def bin_codes(values: Array, bins: int = BINS) -> Array:
    """Quantile bins, with a bin of their own for missing values."""
    known = np.sort(values[~np.isnan(values)])  # far quicker than a partition at many places
    edges = np.unique(np.quantile(known, np.arange(1, bins) / bins)) if len(known) else known
    codes = np.zeros(len(values), np.min_scalar_type(bins))
    for edge in edges:  # these few comparisons beat a binary search's wrong guesses
        codes += values > edge
    return np.where(np.isnan(values), bins, codes.astype(int))


def partial_residuals(all_codes: list[Array], y: Array, weight: Array) -> tuple[Array, list[Array]]:
    """Backfit y as a sum of level effects. Return the residuals and each feature's effects.

    Taking out the other features first leaves far less noise in a level's mean.
    """
    residuals = y - np.average(y, weights=weight)
    effects = [np.zeros(codes.max() + 1) for codes in all_codes]
    fewest_levels_first = np.argsort([len(values) for values in effects], kind="stable")
    for i in np.tile(fewest_levels_first, SWEEPS):
        codes = all_codes[i]
        residuals += effects[i][codes]
        effects[i] = LevelMeans(codes, residuals, weight).effects
        residuals -= effects[i][codes]
    return residuals, effects
