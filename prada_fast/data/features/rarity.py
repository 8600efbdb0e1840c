"""How many rows a weighted row counts as, in judging whether a level or a gap is too rare."""

import numpy as np

from prada_fast.data.features.outliers import STRAY_ROWS
from prada_fast.network import Array

LIGHT = 0.01  # of the mean weight: a lighter row counts as less than one
HEAVY_SHARE = 0.05  # of all the weight: such a row cannot be overruled


def row_counts(weight: Array | None, n_rows: int) -> Array:
    """A heavy row counts as several. But it is one draw of the noise, so it is not enough alone,
    unless it has much of all the weight."""
    if weight is None:
        return np.ones(n_rows)
    relative = weight / weight.mean(dtype=float)
    most = np.where(relative >= HEAVY_SHARE * n_rows, np.inf, STRAY_ROWS)
    return np.where(relative < LIGHT, relative / LIGHT, np.floor(relative + 1e-6).clip(1, most))
