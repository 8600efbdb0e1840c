"""Least squares with few weights, some of which may have only one sign."""

import numpy as np
from scipy.linalg import blas

from prada_fast.network import Array

MAX_STEPS = 1500  # a budget of time, which also ends any cycle that rounding causes
RESOLUTION = 1e-9  # a column with less of its squares left is a copy of the active ones


class BoundedFit:
    """Minimises w'Gw - 2 cross'w, for a positive definite G, with signs * w >= 0 throughout.

    It is Lawson and Hanson's active-set method, on a matrix that is swept (Goodnight, 1979), so
    that each weight's gain or cost can be read off.
    """

    def __init__(self, gram: Array, cross: Array, signs: Array) -> None:
        self._swept = np.asfortranarray(np.block([[gram, cross[:, None]], [cross, 0.0]]))
        self._signs, self._least = signs, RESOLUTION * gram.diagonal()
        self.active, self.weights = np.zeros(len(cross), bool), np.zeros(len(cross))

    def _toggle(self, place: int) -> None:
        column, pivot = self._swept[:, place].copy(), self._swept[place, place]
        self._swept = blas.dger(-1 / pivot, column, column, a=self._swept, overwrite_a=True)
        self._swept[:, place] = self._swept[place] = column / abs(pivot)
        self._swept[place, place] = -1 / pivot
        self.active[place] ^= True

    def _settle(self) -> None:
        """Move toward the active weights' optimum, and let go of each that reaches its bound."""
        while True:
            best = np.where(self.active, self._swept[:-1, -1], 0.0)
            if not len(wrong := np.flatnonzero(self._signs * best < 0)):
                self.weights = best
                return
            shares = self.weights[wrong] / (self.weights[wrong] - best[wrong])
            self.weights += shares.min() * (best - self.weights)
            self.weights[first := wrong[shares.argmin()]] = 0
            self._toggle(first)

    def include(self, places: Array) -> None:
        for place in places:
            if self._swept[place, place] > self._least[place]:
                self._toggle(place)
        self._settle()

    def grow(self, prices: Array) -> None:
        """Add weights while one gains more than its price."""
        for _ in range(MAX_STEPS):
            cross, own = self._swept[:-1, -1], self._swept.diagonal()[:-1]
            usable = ~self.active & (self._signs * cross >= 0) & (own > self._least)
            worth = np.where(usable, cross**2 / np.maximum(own, self._least) / prices, 0)
            if not worth.max(initial=0) > 1:
                return
            self.include(np.array([worth.argmax()]))

    def prune(self, prices: Array) -> None:
        """Remove weights while one costs less than its price, and the others keep their signs."""
        kept = ~self.active
        while not kept.all():
            spreads = np.maximum(-self._swept.diagonal()[:-1], 1e-300)
            excess = np.where(kept, np.inf, self.weights**2 / spreads - prices)
            if excess[place := int(excess.argmin())] >= 0:
                return
            kept[place] = True
            moved = self.weights + self._swept[:-1, place] * self.weights[place] / spreads[place]
            if not (self._signs * moved < 0)[self.active & (np.arange(len(kept)) != place)].any():
                self._toggle(place)
                self._settle()
                kept |= ~self.active
