"""How far a curve may lie from the truth in ways that its units cannot draw, or did not.

The residuals are averaged in bins along the feature. They are modelled as a change of the curve's
own parameters, plus a random smooth function of unknown size, plus noise.
"""

from typing import NamedTuple, Self

import numpy as np
from scipy import ndimage, sparse, special

from prada_fast.interpret import grids
from prada_fast.interpret.additive import AdditiveModel
from prada_fast.network import Array

MOST_BINS, LEAST_BINS = 61, 3
POOLED_ROWS = 30  # a bin's noise is drawn towards the overall one, as by so many rows
BINS_FOR_FOLDS = 8
# The sizes that are averaged over: the plainest misfit's variance over its noise's.
SIZES = np.geomspace(1, 1e7, 29)
STEP_SIZES = np.geomspace(0.1, 1e6, 29)  # likewise, of how far the fit stopped short
# Units lie further apart where rows are few, so the misfit goes as this power of their density.
THINNING, LEAST_DENSITY = -0.25, 1e-3
MOST_DEVIATIONS = 3  # that one row counts for, however sure the model was of it
FREE = 1e4  # the prior variance of a constant, over that of the best-known bin's noise


class Residuals(NamedTuple):
    """Of one output. Gradients and curvatures are multiplied by the rows' weights."""

    gradients: Array
    curvatures: Array
    variances: Array  # that the loss expects of the gradients, up to a factor
    folds: Array | None
    share: float  # of the training rows that these are


class Misfit:
    """That of the main effect of a number."""

    def __init__(self, at: Array, known: Array, values: Array, rows: Array | slice) -> None:
        """`at` is the grid's positions, of which the `known` ones are not the missing value.
        `values` are those of the `rows` that have one."""
        self._at, self._known, self._rows = at, known, rows
        places = np.flatnonzero(known)[np.unique(at[known], return_index=True)[1]]
        self._nodes = places[np.unique(np.linspace(0, len(places) - 1, MOST_BINS).astype(int))]
        nodes = at[self._nodes]
        self._bins = np.searchsorted((nodes[1:] + nodes[:-1]) / 2, values[rows])

    @classmethod
    def of(cls, model: AdditiveModel, place: int, x: Array) -> Self | None:
        """`x` has shape (rows, columns). Trends and cycles are not judged."""
        layout, (feature, *others) = model.encoder.layout, model.structure.terms[place].features
        own = layout.feature_of == feature
        if others or feature in layout.trends or not model.encoder.features[feature].number:
            return None
        numbers = np.flatnonzero(own & ~layout.is_flag & ~layout.is_level)
        if layout.is_angle[own].any() or not len(numbers):
            return None
        grid, column = grids.term_grid(model, place).x, numbers[-1]  # the warped one, if any
        flags = np.flatnonzero(own & layout.is_flag)
        known = np.count_nonzero(grid[:, flags] > 0, axis=1) == 0
        if len(np.unique(grid[known, column])) < LEAST_BINS:
            return None
        rows = np.flatnonzero((x[:, flags] <= 0).all(axis=1)) if len(flags) else slice(None)
        return cls(grid[:, column], known, x[:, column], rows)

    def factors(self, residuals: Residuals, own: Array, is_line: bool) -> Array:
        """Return shape (factors, points), whose squares add up to the expected squared misfit.
        `own` is likewise of the prior of what the curve's parameters can draw."""
        means, precisions = self._means(residuals)
        if np.count_nonzero(precisions) < LEAST_BINS:
            return np.zeros((0, len(self._at)))
        nodes = self._at[self._nodes].astype(float)
        found = _posterior(means, precisions, own[:, self._nodes], nodes, residuals.share)
        shares = precisions / precisions.sum()
        found -= (found @ shares)[:, None]
        if is_line:  # the same everywhere, which leaves its slope's error as it is
            return np.full((1, len(self._at)), np.sqrt(np.sum(found**2 @ shares)))
        return np.array([np.interp(self._at, nodes, factor) for factor in found]) * self._known

    def _means(self, residuals: Residuals) -> tuple[Array, Array]:
        """Return each bin's Newton step, and its precision."""
        gradients, curvatures, variances = (own[self._rows] for own in residuals[:3])
        slopes, masses, seen, expected = (
            np.bincount(self._bins, values, len(self._nodes))
            for values in (gradients, curvatures, gradients**2, variances)
        )
        if not seen.sum() > 0:
            return slopes, np.zeros(len(slopes))
        expected *= seen.sum() / (expected.sum() + 1e-300)
        pooled = POOLED_ROWS * seen.sum() / len(gradients)
        noise = np.maximum(
            expected * (seen + pooled) / (expected + pooled), seen / MOST_DEVIATIONS**2
        )
        if residuals.folds is not None:
            noise *= self._design_effect(gradients, residuals.folds[self._rows])
        return -slopes / (masses + 1e-300), masses**2 / (noise + 1e-300)

    def _design_effect(self, gradients: Array, folds: Array) -> float:
        bins = self._bins * BINS_FOR_FOLDS // len(self._nodes)
        sums = (sparse.csr_array((gradients, (way, bins))).data for way in folds.T)
        return max(1.0, *(float(own @ own / (gradients @ gradients)) for own in sums))


def _random_function(nodes: Array, precisions: Array) -> Array:
    """Return its factors, with shape (nodes, factors). It bends at random, outward from the middle
    of the rows, and is rougher than a spline so that it can follow a kink."""
    places = (nodes - nodes[0]) / np.ptp(nodes)
    middle, gaps = precisions @ places / precisions.sum(), np.gradient(places)
    beyond = np.where(places < middle, -1, 1) * (places[:, None] - places)
    density = ndimage.uniform_filter1d(precisions / gaps, 5)
    sizes = (density / density.max()).clip(LEAST_DENSITY) ** THINNING
    return np.column_stack([np.sqrt(beyond.clip(0) * gaps) * sizes, places - middle])


def _posterior(means: Array, precisions: Array, own: Array, nodes: Array, share: float) -> Array:
    """Return factors of the second moment of the misfit at the nodes."""
    roots, smooth = np.sqrt(precisions), _random_function(nodes, precisions)
    own = np.column_stack([own.T, np.full(len(nodes), np.sqrt(FREE / precisions.max()))])
    left, sizes, right = np.linalg.svd(roots[:, None] * own, full_matrices=False)
    followed = sizes**2 / (1 + sizes**2)
    to_curve = (own @ right.T * (sizes / (1 + sizes**2))) @ left.T  # from whitened means

    whitened, scores = roots[:, None] * smooth, roots * means
    unfollowed = whitened - (left * followed) @ (left.T @ whitened)
    strengths, axes = np.linalg.eigh(whitened.T @ unfollowed)
    strengths, evidence = strengths.clip(0), axes.T @ (unfollowed.T @ scores)
    shapes = (smooth - to_curve @ whitened) @ axes
    priors = SIZES[:, None] / max(strengths[-1], 1e-12)
    variances = 1 / (1 / priors + strengths)
    chances = special.softmax(np.sum(evidence**2 * variances + np.log(variances / priors), 1) / 2)
    variances = chances @ variances

    # The parameters' own step. On a part of the rows, some of it is chance.
    real, by_chance = share * STEP_SIZES, 1 - share
    totals, squares = real + by_chance, followed @ (left.T @ scores) ** 2
    kept = special.softmax(-(squares / totals + followed.sum() * np.log(totals)) / 2) @ (
        real / totals
    )
    mean = kept * to_curve @ scores + shapes @ (variances * evidence)
    unsure = to_curve @ left * np.sqrt(kept * by_chance)
    return np.vstack([mean, (shapes * np.sqrt(variances)).T, unsure.T])
