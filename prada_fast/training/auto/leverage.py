"""Finds the rows that a network predicts only because it was fitted to them."""

import numpy as np

from prada_fast.data.features.outliers import handful
from prada_fast.network import Array, Network
from prada_fast.training.auto.criterion import Search
from prada_fast.training.auto.refit import PenalizedFit

HIGH = 0.45  # one or two rows decide their own prediction
BLOCK_ROWS = 4096


def jacobian(network: Network, x: Array) -> Array:
    """Return shape (rows, parameters), in the order of `Network.vector`."""
    outputs = np.tanh(x @ network.w1 + network.b1)
    slopes = (1 - outputs**2) * network.w2
    units, columns = np.nonzero(network.mask.T)
    links, ones = slopes[:, units] * x[:, columns], np.ones((len(x), 1), np.float32)
    return np.hstack([links, slopes, outputs, x[:, network.slope_mask], ones])


def self_predicting_rows(search: Search, fitted: PenalizedFit) -> Array:
    """Return at most a handful, of the highest leverage."""
    rows, covariance = search.rows, fitted.covariance(0.0) * fitted.precision / len(search.rows)
    starts = range(0, len(rows), BLOCK_ROWS)
    blocks = (jacobian(fitted.network, rows.x[start : start + BLOCK_ROWS]) for start in starts)
    leverages = np.concatenate([np.sum(block @ covariance * block, axis=1) for block in blocks])
    leverages *= search.engine.loss.curvature(
        rows.target, search.engine.scores(fitted.network, rows)
    )
    if rows.weight is not None:
        leverages *= rows.weight / rows.weight.mean()
    highest = np.argsort(-leverages, kind="stable")[: handful(len(rows))]
    return highest[leverages[highest] > HIGH]
