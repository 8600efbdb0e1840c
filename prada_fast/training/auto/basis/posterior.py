"""Ridge regression with one prior variance for each block, set by the marginal likelihood.

A *ridge* is the noise's variance over the prior's. *Evidence* is twice a log marginal likelihood.
"""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy.linalg import lapack

from prada_fast.network import Array
from prada_fast.training.linalg import cholesky, inverse_root, lower_times

JITTER = 2e-7  # of the diagonal: the error of float32 products
_RIDGES = np.geomspace(30, 1e-7, 40)[:, None]  # those tried, over the largest eigenvalue


def with_ridge(gram: Array, ridge: Array | float) -> Array:
    """In place."""
    np.fill_diagonal(gram, gram.diagonal() * (1 + JITTER) + ridge)
    return gram


def best_ridge(overlap: Array, moments: Array, noise: float) -> tuple[float, float]:
    """Return the most evidence that a block can add, and the ridge at which it does.
    `overlap` and `moments` are C'C and C'y, less what the other blocks explain."""
    if np.count_nonzero(overlap) > np.count_nonzero(sizes := overlap.diagonal()):
        sizes, axes = np.linalg.eigh(overlap)
        moments = moments @ axes
    largest = max(sizes.max(), 1e-12)
    ridges = _RIDGES * largest
    totals = np.maximum(sizes, 1e-6 * max(largest, 1e-6)) + ridges
    gains = (1 / totals) @ (moments**2 / noise) - np.log(totals / ridges).sum(axis=1)
    best = int(gains.argmax())
    return float(gains[best]), float(ridges[best, 0])


@dataclass(frozen=True, eq=False)
class Posterior:
    """The weights' covariance is noise × root' root."""

    root: Array
    ridge: Array  # by column

    @classmethod
    def of(cls, gram: Array, ridge: Array, start: Array | None = None) -> Self:
        """This overwrites `gram`. `start` is the root for its first rows and columns."""
        return cls(inverse_root(with_ridge(gram, ridge), start), ridge)

    def whitened(self, products: Array) -> Array:
        """This may overwrite `products`."""
        return lower_times(self.root, np.ascontiguousarray(products))

    def weights(self, moments: Array) -> Array:
        return (self.root @ moments) @ self.root

    @cached_property
    def freedom(self) -> Array:
        """How far the data, and not the prior, determine each weight: from 0 to 1."""
        return 1 - self.ridge * np.einsum("ij,ij->j", self.root, self.root)


class Elimination:
    """A Gaussian from which groups of weights are removed, one after another."""

    def __init__(self, root: Array, weights: Array) -> None:
        self._root, self.weights = root, weights.copy()
        self._taken = np.zeros((0, len(weights)))  # the covariance has lost taken' taken
        self._blocks: dict[bytes, Array] = {}

    def _covariance(self, places: Array) -> Array:
        if (name := places.tobytes()) not in self._blocks:
            own = self._root[places.min() :, places]
            self._blocks[name] = own.T @ own
        taken = self._taken[:, places]
        return self._blocks[name] - taken.T @ taken

    def cost(self, places: Array) -> tuple[float, float]:
        """Return the rise in the penalised squares, and the covariance's log determinant."""
        factor = cholesky(self._covariance(places))
        solved = lapack.dtrtrs(factor, self.weights[places], lower=True)[0]
        return float(solved @ solved), 2 * float(np.log(factor.diagonal()).sum())

    def weights_without(self, places: Array) -> Array:
        other = copy(self)
        other.weights = self.weights.copy()
        other.remove(places)
        return other.weights

    def remove(self, places: Array) -> None:
        root = inverse_root(self._covariance(places))
        below = self._root[places.min() :]
        across = below[:, places].T @ below - self._taken[:, places].T @ self._taken
        taken = root @ across
        self.weights -= (root @ self.weights[places]) @ taken
        self.weights[places] = 0
        self._taken = np.vstack([self._taken, taken])


def spans(widths: Sequence[int]) -> list[Array]:
    """Return the places of groups that lie side by side."""
    ends = np.cumsum(widths, dtype=int)
    return [np.arange(end - width, end) for end, width in zip(ends, widths, strict=True)]
