"""Finds whether a model's interactions only imitate a product of main effects.

The model's predictions f are approximated twice on the same piecewise-linear basis B: by B·a, and
by exp(B·b). If the second misses far less than the first, a log link needs few interactions.
"""

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from prada_fast.data.features.encoder import Encoder
from prada_fast.data.streaming.store import EncodedRows
from prada_fast.engine import Engine
from prada_fast.interpret.components import Component
from prada_fast.interpret.purification import Terms, hats_at
from prada_fast.network import Array

MIN_INTERACTIONS = 0.03  # of the importance: under it, the model is simple already
MIN_IMITATED = 0.7  # under it, a refit with a log link often keeps its interactions
ROWS, KNOTS, MAX_COLUMNS, ROWS_FOR_A_COLUMN = 4000, 10, 500, 3
STEPS = 5
LOWEST = 0.05  # of the mean prediction: a logarithm starts from no less
RIDGE = 1e-6


def interactions_share(terms: list[Component]) -> float:
    return sum(term.importance for term in terms if len(term.parts) > 1)


def product_share(
    engine: Engine, encoder: Encoder, terms: Terms, sample: EncodedRows
) -> float | None:
    """Return how much of the interactions' variance a product accounts for, if that can be told."""
    sample, layout = sample.take(slice(ROWS)), encoder.layout
    used = [feature for term in terms.terms for feature in term.features]
    columns = np.flatnonzero(np.isin(layout.feature_of, used) & ~layout.is_level)
    values = terms.values(engine, engine.load(sample.x)).astype(float)
    # The main effects bring the detail that a few knots lack.
    mains = values[[len(term.features) == 1 for term in terms.terms]]
    count = min(KNOTS, min(MAX_COLUMNS, len(sample.y) // ROWS_FOR_A_COLUMN) // len(columns))
    blocks = [_hats(sample.x[:, column], max(count, 2)) for column in columns[:MAX_COLUMNS]]
    basis = np.column_stack([np.ones(len(sample.y)), *mains, *blocks])
    fitted = encoder.target.decode(terms.intercept + values.sum(axis=0))
    if fitted.mean() <= 0 or basis.shape[1] > len(basis) / 2:
        return None
    weight = np.ones(len(basis)) if sample.weight is None else sample.weight.astype(float)
    imitated = _imitated(basis, fitted / fitted.mean(), weight / weight.sum())
    return imitated if np.isfinite(imitated) else None


def _hats(values: Array, count: int) -> Array:
    knots = np.unique(np.quantile(values, np.linspace(0, 1, count), method="nearest"))
    return hats_at(values.astype(float), knots).toarray()[:, 1:]


def _imitated(basis: Array, fitted: Array, shares: Array) -> float:
    def projection(weight: Array) -> tuple[Array, bool]:
        gram = (scaled := basis * np.sqrt(weight)[:, None]).T @ scaled
        return cho_factor(gram + RIDGE * np.diag(gram.diagonal() + RIDGE))

    as_sum = basis @ cho_solve(projection(shares), basis.T @ (shares * fitted))
    # Gauss-Newton steps, all with the curvature at exp(score) = fitted.
    start = np.maximum(fitted, LOWEST)
    factor = projection(weight := shares * start**2)
    score, left = basis @ cho_solve(factor, basis.T @ (weight * np.log(start))), np.inf
    for _ in range(STEPS):
        product = np.exp(np.minimum(score, np.log(2 * start.max())))
        left = min(left, shares @ (fitted - product) ** 2)
        score += basis @ cho_solve(factor, basis.T @ (shares * product * (fitted - product)))
    return float(1 - left / (shares @ (fitted - as_sum) ** 2 or np.nan))
