"""Tests whether a network has left nothing but plain noise."""

import numpy as np
from scipy.spatial import KDTree

from prada_fast.engine import DeviceRows
from prada_fast.network import Array, Network
from prada_fast.training.auto.basis.design import Design
from prada_fast.training.auto.basis.screening import Screen
from prada_fast.training.problem import Problem

MIN_ROWS, MAX_ROWS = 1500, 10_000  # the residuals of fewer show too little
TRIMMED = 0.001  # at each end
NORMAL_SIZE = 0.775  # the mean absolute residual over the deviation: 0.798 if they are normal
SCREENED = 55.0  # noise seldom gives the best of thousands of triples over half this score
ALIKE = 0.03  # the correlation that neighbours may have, beyond two standard errors


def _residuals(problem: Problem, network: Network) -> tuple[DeviceRows, Array]:
    rows = problem.engine.take(problem.rows, np.arange(min(len(problem.rows), MAX_ROWS)))
    residuals = rows.target - problem.engine.predict(network, rows)
    return rows, residuals.clip(*np.quantile(residuals, [TRIMMED, 1 - TRIMMED]))


def leaves_even_noise(problem: Problem, network: Network) -> bool:
    """As even as normal noise, which a misfit in places is not."""
    residuals = _residuals(problem, network)[1]
    return bool(np.abs(residuals).mean() > NORMAL_SIZE * residuals.std())


def _asks_for_interaction(
    problem: Problem, rows: DeviceRows, residuals: Array, network: Network
) -> bool:
    screen, live = Screen(Design(rows, None, problem.layout)), problem.layout.components(network)
    features = dict.fromkeys([*(feature for term in live for feature in term), *screen.features])
    ranked = screen.interactions(residuals - residuals.mean(), problem.order, list(features), live)
    best = max((score for own in ranked for score in own.values()), default=0)
    return best > SCREENED


def leaves_plain_noise(problem: Problem, network: Network) -> bool:
    """The residuals must be even, show no interaction, and be unlike those of the nearest other
    row. A shape too fine for the network makes them alike."""
    if len(problem.rows) < MIN_ROWS or not problem.engine.loss.is_least_squares:
        return False
    if not leaves_even_noise(problem, network):
        return False
    rows, residuals = _residuals(problem, network)
    n = len(rows)
    if _asks_for_interaction(problem, rows, residuals, network):
        return False
    x = rows.x[:, network.mask.any(axis=1) | network.slope_mask]
    if problem.rho or not x.size:  # under AR(1) errors, neighbours are alike anyway
        return True
    pairs = KDTree(x).query(x, 2, eps=1)[1]
    nearest = np.where(pairs[:, 0] == np.arange(n), pairs[:, 1], pairs[:, 0])
    return bool(np.corrcoef(residuals, residuals[nearest])[0, 1] < ALIKE + 2 / n**0.5)
