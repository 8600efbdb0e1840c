"""Pulls in the tails of a skewed column, so that a few far values do not squash the rest."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import ndtri

from prada_fast.data.features.scale import Scale
from prada_fast.data.table import fair_sample
from prada_fast.network import Array

SAMPLE_ROWS = 20_000
TOLERATED = 1.5  # of `_tail_weight`; an exponential variable has 13, a uniform one 0


@dataclass(frozen=True)
class Warp:
    """``outer(asinh(inner(value)))``: straight near a centre, logarithmic far from it."""

    inner: Scale
    outer: Scale

    @classmethod
    def fit(cls, values: Array) -> Self | None:
        """Return the warp that makes the values most nearly normal, or None if they need none."""
        extremes = [values.min(), values.max()]
        sample = np.sort(np.concatenate([values[fair_sample(len(values), SAMPLE_ROWS)], extremes]))
        scale = Scale.fit(sample)
        if _tail_weight(scale.apply(sample)) < TOLERATED or len(np.unique(sample)) < 3:
            return None
        normal = ndtri((np.arange(len(sample)) + 0.5) / len(sample))
        best, closest = None, float(np.mean(scale.apply(sample) * normal))
        for center in np.quantile(sample, [0.5, 0, 1]).tolist():
            distances = np.abs(sample - center)
            widths = np.quantile(distances[distances > 0], [0.9, 0.75, 0.5, 0.25, 0.1])
            for width in widths.tolist():  # mildest first
                inner = Scale(center, max(width, 1e-100 * scale.spread))
                warped = np.arcsinh(inner.apply(sample))
                outer = Scale.fit(warped)
                if (closeness := float(np.mean(outer.apply(warped) * normal))) > closest + 0.002:
                    best, closest = cls(inner, outer), closeness
        return best

    def apply(self, values: Array) -> Array:
        return self.outer.apply(np.arcsinh(self.inner.apply(values)))

    def derivative(self, values: Array) -> Array:
        return 1 / np.hypot(1, self.inner.apply(values)) / self.inner.spread / self.outer.spread


def _tail_weight(standard: Array) -> float:
    """Skewness squared, plus a quarter of the squared excess kurtosis if the tails are heavy."""
    squares = standard * standard
    return float(np.mean(squares * standard) ** 2 + max(np.mean(squares**2) - 3, 0) ** 2 / 4)
