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
    problem = problem.as_predicted()

    def in_sample(network: Network) -> float:
        return _log_ratio(_totals(problem.engine, problem.rows, None, network))

    beyond = 0.0
    if problem.is_sample:  # one pass, for the largest size, shows what the sample misses
        whole = fit.submodels[0].network if fit.submodels else fit.network
        beyond = _log_ratio(problem.all_rows.total(_totals, (2,), whole)) - in_sample(whole)
    fit.shift(lambda network: in_sample(network) + beyond)
    return fit


def _log_ratio(totals: Array) -> float:
    return math.log(totals[0] / totals[1]) if totals.all() else 0.0


def _totals(engine: Engine, rows: DeviceRows, chunk: EncodedRows | None, network: Network) -> Array:
    (means,) = engine.loss.inverse_link(engine.scores([network], rows).astype(float))
    return np.sum(
        np.array([rows.target, means]) * (1 if rows.weight is None else rows.weight), axis=1
    )
