"""A weighted sample whose products stand in for those of many more rows. Nothing here is random.

Products only shape a step or rank candidates. Losses and gradients always come from all the rows.
"""

import numpy as np

from prada_fast.engine import DeviceRows, Engine
from prada_fast.network import Array

SKETCH_ROWS = 12_000
LEAST_SAVING = 1.5


def sketch(engine: Engine, rows: DeviceRows, count: int = SKETCH_ROWS) -> DeviceRows:
    """A row's chance rises with its most unusual value, so that a rare level or a long tail keeps
    its curvature."""
    if len(rows) < LEAST_SAVING * count:
        return rows
    odds = np.ones(len(rows), np.float32)
    for column in rows.x.T:
        squares = (column - column.mean()) ** 2
        np.maximum(odds, squares / (squares.mean() + np.float32(1e-30)), out=odds)
    chances = chances_for(odds * (1.0 if rows.weight is None else rows.weight + 1e-30), count)
    taken = np.flatnonzero(systematic_sample(chances))
    return engine.reloaded(engine.take(rows, taken), len(taken) / len(rows) / chances[taken])


def chances_for(odds: Array, count: float) -> Array:
    """Return the odds times a factor, but at most 1, such that they add up to about the count."""
    factor = count / odds.sum()
    for _ in range(6):
        factor *= count / np.minimum(factor * odds, 1).sum()
    return np.minimum(factor * odds, 1)


def systematic_sample(chances: Array) -> Array:
    """A row is taken where the running sum of the chances passes a whole number."""
    return np.diff(np.floor(np.cumsum(chances, dtype=float) + 0.5), prepend=0) > 0
