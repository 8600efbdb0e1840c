"""Refits and prunes a network's output weights by generalised least squares under site effects.

A feature that varies mostly between sites can imitate their offsets, and once it has, refitting
weights and offsets in turn undoes that only very slowly. Solving for both at once does not.
"""

from dataclasses import replace

import numpy as np

from prada_fast.data.streaming.store import EncodedRows
from prada_fast.engine import Engine
from prada_fast.network import Array, Network
from prada_fast.training.auto.basis.posterior import Elimination, Posterior
from prada_fast.training.mixed.effects import SiteEffects

PARAMETER_PENALTY = 4.0  # of a parameter; the terms have passed one selection already
RIDGE = 1.0  # on each term's factor, toward zero


def prune_under_sites(
    engine: Engine, network: Network, sample: EncodedRows, effects: SiteEffects, inflation: float
) -> Network:
    """Scale each unit and linear term, and drop those that do not pay for their parameters.

    `effects` are the sample's own, and `inflation` allows for correlation along runs.
    """
    assert sample.site is not None
    lines = np.flatnonzero(network.slope_mask)
    count = network.n_units + len(lines)
    groups = np.arange(network.n_units), network.n_units + np.cumsum(network.slope_mask) - 1
    rows, given = engine.load(sample.x), 0 if sample.offset is None else sample.offset
    terms = engine.group_outputs(network, rows, *groups, count)
    scores = engine.predict(network, rows) + given + (effects.center + effects.offsets[sample.site])
    weight = engine.loss.working_weights(sample.y, scores, sample.weight)
    columns = np.vstack([terms, engine.loss.working_response(sample.y, scores) - given])
    products = _products(columns, weight, sample.site, effects, inflation)
    penalties = PARAMETER_PENALTY * np.append(network.mask.sum(axis=0) + 2, np.ones(len(lines)))
    posterior = Posterior.of(products[:-1, :-1].copy(), np.full(count, RIDGE))
    gaussian = Elimination(posterior.root, posterior.weights(products[:-1, -1]))
    left = {place: np.array([place]) for place in range(count)}
    while left:
        profits = {place: gaussian.cost(own)[0] - penalties[place] for place, own in left.items()}
        if profits[weakest := min(profits, key=profits.__getitem__)] > 0:
            break
        gaussian.remove(left.pop(weakest))
    factors = gaussian.weights * np.isin(np.arange(count), list(left))
    slopes = network.slopes.copy()
    slopes[lines] *= factors[network.n_units :]
    w2 = (network.w2 * factors[: network.n_units]).astype(np.float32)
    return replace(network, w2=w2, slopes=slopes).compact()


def _products(
    columns: Array, weight: Array, site: Array, effects: SiteEffects, inflation: float
) -> Array:
    """Return columns V^-1 columns', for V the errors' covariance and with the intercept solved."""
    totals = np.bincount(site, weight, len(effects.means))
    sums = np.array([np.bincount(site, weight * column, len(totals)) for column in columns])
    means = sums / np.maximum(totals, 1e-30)
    within = columns - means[:, site]
    precision = 1 / (effects.variance + effects.mean_variances)
    between = means - np.average(means, axis=1, weights=precision)[:, None]
    inside = (within * weight) @ within.T / (effects.noise * inflation)
    return inside + (between * precision) @ between.T
