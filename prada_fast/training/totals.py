"""Makes the predicted amounts add up to the observed ones."""

import math

import numpy as np

from prada_fast.data.streaming.store import EncodedRows
from prada_fast.engine import DeviceRows, Engine
from prada_fast.network import Array, Network
from prada_fast.training.problem import FitResult, Problem


def with_total(problem: Problem, fit: FitResult) -> FitResult:
    """The best intercept keeps the total under the squared error and Poisson's loss, but not under
    a higher power. A fit with required terms stays the GLM that its intervals are for."""
    loss = problem.engine.loss
    if loss.link_name != "log" or loss.kernel.shape == 1 or problem.layout.required:
        return fit
    observed, predicted = problem.as_predicted().all_rows.total(_totals, (2,), fit.network)
    if observed > 0:
        fit.shift(math.log(observed / predicted))
    return fit


def _totals(engine: Engine, rows: DeviceRows, chunk: EncodedRows, network: Network) -> Array:
    (means,) = engine.loss.inverse_link(engine.scores([network], rows).astype(float))
    return np.sum(
        np.array([rows.target, means]) * (1 if rows.weight is None else rows.weight), axis=1
    )
