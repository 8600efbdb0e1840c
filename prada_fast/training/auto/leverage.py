"""Finds the rows that a network predicts only because it was fitted to them."""

import numpy as np

from prada_fast.data.features.outliers import handful
from prada_fast.network import Array, Network
from prada_fast.training.auto.criterion import Search
from prada_fast.training.auto.refit import PenalizedFit
from prada_fast.training.workers import each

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

    def of_block(start: int) -> Array:
        block = jacobian(fitted.network, rows.x[start : start + BLOCK_ROWS])
        return np.einsum("ij,ij->i", block @ covariance, block)

    leverages = np.concatenate(each(of_block, starts))
    leverages *= search.engine.loss.curvature(
        rows.target, search.engine.scores(fitted.network, rows)
    )
    if rows.weight is not None:
        leverages *= rows.weight / rows.weight.mean()
    highest = np.argsort(-leverages, kind="stable")[: handful(len(rows))]
    return highest[leverages[highest] > HIGH]
