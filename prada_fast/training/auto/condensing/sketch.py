"""A weighted sample whose products stand in for those of many more rows. Nothing here is random.

Products only shape a step or rank candidates. Losses and gradients always come from all the rows.
"""

import numpy as np

from prada_fast.engine import DeviceRows, Engine
from prada_fast.training.auto.basis.sampling import chances_for, systematic_sample


def sketch(engine: Engine, rows: DeviceRows, count: int) -> DeviceRows:
    """A row's chance rises with its most unusual value, so that a rare level or a long tail keeps
    its curvature."""
    if len(rows) < 1.5 * count:  # it would save too little
        return rows
    odds = np.ones(len(rows), np.float32)
    for column in rows.x.T:
        squares = (column - column.mean()) ** 2
        np.maximum(odds, squares / (squares.mean() + np.float32(1e-30)), out=odds)
    chances = chances_for(odds * (1.0 if rows.weight is None else rows.weight + 1e-30), count)
    taken = np.flatnonzero(systematic_sample(chances))
    return engine.reloaded(engine.take(rows, taken), len(taken) / len(rows) / chances[taken])
