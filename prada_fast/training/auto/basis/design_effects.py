"""How much noise that the rows of a fold share swells the variance of what a block learns.

For columns c and residuals r, the sandwich variance of c'r is the sum over folds of (c'r in the
fold)². A block's *design effect* is that over what independent rows would give. It is near 1 for
what varies within folds, and near the rows of a fold for what is constant in each.
"""

import numpy as np

from prada_fast.network import Array
from prada_fast.training.auto.basis.regression import Regression

LEAST_SPARE = 0.2  # of the folds' degrees of freedom: beyond that, their residuals say too little


def fold_sums(folds: list[slice | Array], columns: Array, values: Array) -> Array:
    """Return the columns' products with the values, with shape (folds, columns)."""
    return np.array([columns[:, fold] @ values[fold] for fold in folds], float)


def design_effect(fit: Regression, columns: Array, sizes: Array, ridge: float) -> float:
    """The columns are orthogonal, with these sums of squares. Each counts by its leverage."""
    effect, leverages = 1.0, 1 / (sizes + ridge)
    for folds in fit.design.folds:
        sums = fold_sums(folds, columns, fit.residuals)
        variances = np.sum((sums - sums.mean(axis=0)) ** 2, axis=0)
        ratio = float(leverages @ variances / (leverages @ sizes * fit.noise + 1e-300))
        # The fit has used up some of the folds' noise: a weight that only folds inform, one's.
        shared, size = fit.by_column("design_effect"), fit.design.n / len(folds)
        used = fit.posterior.freedom @ (shared - 1) / max(shared.max(initial=1), size / 4)
        effect += max(ratio - 1, 0) / max(1 - (1 + used) / len(folds), LEAST_SPARE)
    return effect


def self_influence(fit: Regression, leverages: Array) -> Array:
    """Return how far each score would move if its row's fold were left out: exactly for rows by
    themselves, and to first order for larger folds."""
    design, moves = fit.design, fit.residuals * leverages
    for folds in design.folds[:1]:
        steps = np.zeros((len(folds), fit.stored), np.float32)
        sums = fold_sums(folds, fit.columns, fit.residuals)[:, fit.places]
        steps[:, fit.places] = sums @ fit.posterior.root.T @ fit.posterior.root
        pairs = zip(steps, folds, strict=True)
        moves = np.concatenate([step @ fit.columns[:, fold] for step, fold in pairs])
    return moves / (1 - leverages) / np.maximum(design.root[: design.n], 1e-18)
