"""Least squares."""

import math
from dataclasses import dataclass

import numpy as np

from prada_fast.losses.base import Loss, mean_by_output
from prada_fast.network import Array


@dataclass(frozen=True)
class SquaredError(Loss):
    name = "squared_error"
    is_least_squares = True
    has_constant_curvature = True

    def deviance(self, y: Array, score: Array) -> Array:
        return (y - score) ** 2

    def gradient(self, y: Array, score: Array) -> Array:
        return score - y

    def curvature(self, y: Array, score: Array) -> Array:
        return np.ones(score.shape)

    def best_shift(self, y: Array, score: Array, weight: Array | None) -> Array:
        return mean_by_output(y - score, weight)

    def deviance_unit(self, target_unit: float) -> float:
        return target_unit * target_unit

    def working_response(self, y: Array, score: Array) -> Array:
        return np.broadcast_to(y, score.shape)  # without the rounding of a sum

    def root_mean_deviance(self, y: Array, score: Array, weight: Array | None) -> float:
        unit = float(np.abs(y - score).max()) or 1.0  # so that the squares cannot overflow
        return unit * math.sqrt(np.average(((y - score).ravel() / unit) ** 2, weights=weight))
