"""Adds the units and linear terms that the residuals ask for."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import solve_triangular

from prada_fast.data.features.layout import FeatureSet
from prada_fast.network import Array, Network
from prada_fast.training.auto.candidates import draw_feature_sets, draw_units, vary_units
from prada_fast.training.auto.criterion import W2_WIDTH, Search
from prada_fast.training.auto.refit import PenalizedFit, refit

DRAWN, COPIED, KEPT, VARIED = 500, 100, 50, 150
DAMPING = 1e-5  # the present weights can follow a new unit only so far before they act nonlinearly
# A unit is scored with its input weights as drawn, and gains more once they are fitted.
OPTIMISM = 0.3
GROWTH = 0.3  # the most new units in a round, as a share of the present ones


@dataclass
class _Pool:
    """Candidates, with what the present network can already express projected out of them."""

    terms: Network
    features: list[FeatureSet]
    sizes: Array  # parameters that each would add
    moments: Array  # c'r
    overlap: Array  # c'c plus the prior's ridge: a matrix, or only its diagonal

    @property
    def gains(self) -> Array:
        own = self.overlap if self.overlap.ndim == 1 else self.overlap.diagonal()
        return self.moments**2 / np.maximum(own, 1e-12)

    def penalties(self, search: Search, live: set[FeatureSet]) -> Array:
        now = search.structure_penalty(live)
        extra = {f: search.structure_penalty(live | {f}) - now for f in set(self.features) - live}
        new_structure = np.array([extra.get(features, 0.0) for features in self.features])
        return new_structure + search.parameter_penalty * self.sizes


def _project(
    search: Search, fitted: PenalizedFit, factor: Array, terms: Network, pairs: bool
) -> _Pool:
    cross, own = search.engine.candidate_products(fitted.network, search.sketch, terms, pairs)
    if search.sketch is not search.rows:
        cross[:, -1] = search.engine.candidate_moments(fitted.network, search.rows, terms)
    precision = fitted.precision
    shared = solve_triangular(factor, precision * cross[:, :-1].T, lower=True, check_finite=False)
    own = precision * own
    ridge = 1 / W2_WIDTH**2 + 1e-5 * (own.diagonal() if pairs else own)
    explained = shared.T @ shared - np.diag(ridge) if pairs else np.sum(shared**2, axis=0) - ridge
    # The refit stops short of the optimum; what it could still gain is not a candidate's doing.
    left = solve_triangular(factor, fitted.gradient, lower=True, check_finite=False)
    moments = precision * cross[:, -1] + shared.T @ left
    lines = [(feature,) for feature in search.layout.feature_of[terms.slope_mask].tolist()]
    sizes = np.concatenate([terms.mask.sum(axis=0) + 2, np.ones(len(lines))])
    return _Pool(terms, search.layout.unit_features(terms) + lines, sizes, moments, own - explained)


def grow(
    search: Search,
    network: Network,
    max_order: int,
    rng: np.random.Generator,
    allowed: list[FeatureSet] | None = None,
) -> Network | None:
    """Return the network with new terms of weight zero, or None if none would pay.

    With `allowed`, only those components may grow.
    """
    layout = search.layout
    live = layout.components(network)
    # A projection needs J'J exactly where the network now is, and for these rows' weights.
    fitted = refit(search, network, rounds=0)
    factor = fitted.factor(DAMPING)
    deviances = search.engine.row_deviances(network, search.rows)
    odds = np.minimum(deviances, 25 * fitted.deviance) + 1e-30
    odds = np.cumsum(odds if search.rows.weight is None else odds * search.rows.weight)

    def centres(count: int) -> Array:
        return search.rows.x[np.searchsorted(odds, rng.random(count) * odds[-1])].astype(float)

    def variations(parents: Network, count: int) -> Network:
        chosen = rng.integers(max(parents.n_units, 1), size=count if parents.n_units else 0)
        return vary_units(parents.take_units(chosen), centres(len(chosen)), rng)

    lines = layout.for_lines & ~network.slope_mask
    if allowed is None:
        feature_sets = draw_feature_sets(layout, live, max_order, DRAWN, rng)
    else:
        feature_sets = [allowed[i] for i in rng.integers(len(allowed), size=DRAWN // 2)]
        lines &= np.isin(layout.feature_of, [f[0] for f in allowed if len(f) == 1])
    drawn = draw_units(layout, feature_sets, centres(len(feature_sets)), rng)
    drawn = drawn.joined(variations(network, COPIED))
    # On one flag alone, a linear term does all that a unit can.
    drawn = drawn.take_units(drawn.mask[~layout.is_flag].any(axis=0) | (drawn.mask.sum(axis=0) > 1))
    pool = _project(search, fitted, factor, replace(drawn, slope_mask=lines), pairs=False)

    worth = pool.gains / pool.penalties(search, set(live))
    best_units = _diverse_best(worth[: drawn.n_units], pool.features)
    best_lines = np.zeros_like(lines)
    best_lines[np.flatnonzero(lines)[np.argsort(-worth[drawn.n_units :])[:KEPT]]] = True
    finalists = drawn.take_units(best_units)
    finalists = replace(finalists.joined(variations(finalists, VARIED)), slope_mask=best_lines)
    pool = _project(search, fitted, factor, finalists, pairs=True)
    chosen = _select(search, pool, set(live), max(4, round(GROWTH * network.n_units)))
    if not chosen.any():
        return None
    new_lines = np.zeros_like(lines)
    new_lines[best_lines] = chosen[finalists.n_units :]
    new_units = finalists.take_units(chosen[: finalists.n_units])
    return replace(network.joined(new_units), slope_mask=network.slope_mask | new_lines)


def _diverse_best(worth: Array, features: list[FeatureSet]) -> Array:
    """The best candidates, but not all from one component."""
    seen: dict[FeatureSet, int] = {}
    discounted = worth.copy()
    for i in np.argsort(-worth):
        discounted[i] *= 0.85 ** seen.get(features[i], 0)
        seen[features[i]] = seen.get(features[i], 0) + 1
    return np.argsort(-discounted)[:KEPT]


def _select(search: Search, pool: _Pool, live: set[FeatureSet], max_units: int) -> Array:
    """Forward selection: take the best, project it out of the rest, repeat."""
    chosen = np.zeros(len(pool.moments), bool)
    penalties = pool.penalties(search, live)
    is_unit = np.arange(len(chosen)) < pool.terms.n_units
    while chosen[is_unit].sum() < max_units and not chosen.all():
        profit = np.where(chosen, -np.inf, pool.gains - OPTIMISM * penalties)
        best = int(profit.argmax())
        if profit[best] <= 0:
            break
        chosen[best] = True
        shares = pool.overlap[best] / pool.overlap[best, best]
        pool.moments = pool.moments - shares * pool.moments[best]
        pool.overlap = pool.overlap - np.outer(shares, pool.overlap[best])
        if pool.features[best] not in live:
            live = live | {pool.features[best]}
            penalties = pool.penalties(search, live)
    return chosen
