"""Estimates a curve within sites, where sites differ in the range of it that they saw.

If sites open and close, a site's level and the trend can stand in for each other. Fitting them in
turn then hardly moves, and shrinking the levels leaves a part of them in the trend. So the two are
corrected together, by least squares with a free level for each site.
"""

from collections.abc import Iterator

import numpy as np

from prada_fast.engine.store import Columns
from prada_fast.network import Array
from prada_fast.training import budgets, choices
from prada_fast.training.auto.sums.backfitting import Backfitting
from prada_fast.training.auto.sums.drawing import Piece
from prada_fast.training.auto.sums.grids import Grid, Grids
from prada_fast.training.binning import level_effects, smooth_functions, values_at_bins

BINS, UNITS = 64, 4  # what sites can stand in for is slow
RIDGE = 1e-4  # of the weight


def confounded_pairs(grids: Grids, rows: Columns) -> Iterator[Grid]:
    """Yield the grid of the widest category with each number that differs between its levels."""
    sites = [own for own in grids.finest.values() if own.is_category]
    site = max(sites, key=lambda own: own.size, default=None)
    if site is None or site.size <= choices.LEAST_SITES:
        return
    some = slice(None, None, -(-len(rows.y) // budgets.TRAIT_ROWS))
    levels = rows.codes[site.feature][some].astype(int)
    counts = np.bincount(levels)
    spare_rows = len(levels) - np.count_nonzero(counts)
    for feature, bins in grids.finest.items():
        if bins.ordered <= 2 or bins.axis.sine >= 0 or grids.is_line(feature) or spare_rows < 30:
            continue
        codes = rows.codes[feature][some].astype(float)
        within = codes - (np.bincount(levels, codes) / counts.clip(1))[levels]
        share = within @ within / spare_rows / (codes.var() + 1e-12)
        grid = grids.within((feature, site.feature), BINS, budgets.GRID_CELLS)
        if grid and choices.WITHIN_SHARES[0] < share < choices.WITHIN_SHARES[1]:
            yield grid


def correct_within(fit: Backfitting, grid: Grid) -> list[Piece]:
    """Add the correction to the scores if the folds agree on it, and return its pieces."""
    (number, site), layout, (cells, scales) = grid.sides, fit.grids.layout, fit.sums(grid)
    pulls = cells[:-1, :, 0].reshape(-1, *grid.shape) / scales[0]  # by part, bin and site
    weight = cells[:-1, :, 1].sum(axis=0).reshape(grid.shape) / scales[1]
    units = smooth_functions(layout, number, min(UNITS, grid.most[0] - 1))
    outputs, totals = values_at_bins(units, number), weight.sum(axis=0)
    means = weight.T @ outputs / (totals[:, None] + 1e-30)  # by site
    gram = outputs.T * weight.sum(axis=1) @ outputs - means.T * totals @ means
    inverse = np.linalg.inv(gram + RIDGE * totals.sum() * np.eye(len(gram)))
    # Each row is measured from its site's mean residual over all the parts.
    by_part = cells[:-1, :, 1].reshape(pulls.shape) / scales[1]
    pulls -= by_part * (pulls.sum(axis=(0, 1)) / (totals + 1e-30))
    slopes = pulls.sum(axis=2) @ outputs - pulls.sum(axis=1) @ means
    if not (reliability := _reliability(slopes @ inverse @ slopes.T, fit.dispersion)):
        return []
    weights = reliability * inverse @ slopes.sum(axis=0)
    curve, levels = outputs @ weights, means @ weights
    usual = float(np.average(levels, weights=totals))
    levels = np.where(totals > 0, usual - levels, 0)
    fit.store.add(grid.steps, curve[:, None] - usual + levels)
    of_number, of_site = (Grid((own,), (1,), BINS, (False,)) for own in grid.sides)
    return [
        Piece.of(units.with_output_weights(weights, -usual), of_number, curve - usual),
        Piece.of(level_effects(layout, site, levels), of_site, levels),
    ]


def _reliability(products: Array, dispersion: float) -> float:
    """Return the share of a fit that is signal, or 0 if the parts do not clearly agree. `products`
    has, for each two parts, what the fit to one gains on the other."""
    parts, total, alone = len(products), products.sum(), np.trace(products)
    noise = max((alone - total / parts) * parts / (parts - 1), dispersion)
    return 1 - noise / total if total > choices.WITHIN_RATIO * noise else 0.0
