"""Centring and scaling that survive large offsets and extreme magnitudes."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from prada_fast.network import Array

MIN_SPREAD = 1e-300  # so that its reciprocal is finite


def median(values: Array, weight: Array | None) -> float:
    """As if each value were repeated as often as its weight says."""
    if weight is None:
        return float(np.median(values))
    order = np.argsort(values)
    reached = np.cumsum(weight[order], dtype=float)
    halves = reached[-1] / 2 * np.array([1 - 1e-9, 1 + 1e-9])
    return float(np.sum(values[order[np.searchsorted(reached, halves)]] / 2))


@dataclass(frozen=True)
class Scale:
    """``(value - center) / spread``, worked out in float64."""

    center: float = 0.0
    spread: float = 1.0

    @classmethod
    def fit(cls, values: Array, weight: Array | None = None) -> Self:
        low, high = float(values.min()), float(values.max())
        if low == high:  # a mean of equal numbers can round to a different one
            return cls(low, 1.0)
        span = high / 2 - low / 2
        unit = (values / 2 - low / 2) / span  # in [0, 1], so that squares cannot overflow
        mean = float(np.average(unit, weights=weight))
        deviation = float(np.sqrt(np.average((unit - mean) ** 2, weights=weight)))
        return cls(low + mean * span * 2, max(deviation * span * 2 or 1.0, MIN_SPREAD))

    def apply(self, values: Array) -> Array:
        return (values - self.center) * (1 / self.spread)  # to the bit as in csrc/cpu/scaling.cpp

    def undo(self, values: Array) -> Array:
        return values * self.spread + self.center
