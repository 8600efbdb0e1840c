"""How a term's errors at the points of its grid go together, which a difference's error needs."""

import numpy as np

from prada_fast.network import Array

STEPS = 127  # of an int8
KEPT_SHARE = 0.999  # of the points' summed variance
MOST_VALUES = 8000  # of one term: a curve gets up to 33 factors, and a surface 8
LEAST_FACTORS = 4
ROUNDING = 0.02  # a smaller share that the factors leave over is taken for that
OVERSAMPLING = 8  # of the random projection that finds the factors


def loadings_of(derivatives: Array, covariance: Array, more: Array | None = None) -> Array:
    """Return int8 of shape (points, factors). Two points' correlation is the product of their rows.
    `derivatives` are the term's by the parameters, with shape (parameters, points). `more`
    are by further, independent errors of variance 1."""
    more = derivatives[:0] if more is None else more
    if not len(covariance) + len(more):
        return np.zeros((derivatives.shape[1], 0), np.int8)
    pulled, derivatives = (
        np.vstack([own, more]) for own in (covariance @ derivatives, derivatives)
    )
    sizes = np.einsum("ij,ij->j", pulled, derivatives)
    sizes = np.sqrt(np.where(sizes > 0, sizes, np.inf))
    n_points = len(sizes)
    most = max(MOST_VALUES // n_points, LEAST_FACTORS)
    pulled, derivatives = pulled / sizes, derivatives / sizes
    span = np.random.default_rng(0).normal(size=(n_points, min(most + OVERSAMPLING, len(pulled))))
    for _ in range(2):
        span = np.linalg.qr(derivatives.T @ (pulled @ span))[0]
    variances, axes = np.linalg.eigh((derivatives @ span).T @ (pulled @ span))
    variances, axes = variances[::-1].clip(0), axes[:, ::-1]
    count = min(int(np.searchsorted(np.cumsum(variances), KEPT_SHARE * n_points)) + 1, most)
    factors = span @ (axes * np.sqrt(variances))[:, :count]
    return np.round(STEPS * factors.clip(-1, 1)).astype(np.int8)


def variance_of_sum(weights: Array, errors: Array, loadings: Array) -> Array:
    """Return, by output, that of a weighted sum over the points. `errors` has shape (outputs,
    points). What the factors leave over is independent from point to point."""
    factors, scaled = loadings / STEPS, weights * errors.astype(float)
    left = 1 - np.sum(factors**2, axis=1)
    return np.sum((scaled @ factors) ** 2, axis=1) + scaled**2 @ (left * (left > ROUNDING))
