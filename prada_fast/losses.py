"""All that the host knows of a loss. csrc/core/loss.h has the same losses for the kernels.

A *score* is the network's output, on the link's scale.
"""

import math
from abc import ABC, abstractmethod
from typing import ClassVar

import numpy as np

from prada_fast.network import Array

# Deviances under this share of the target's variance count as none, so that noiseless data do not
# draw ever more units.
NOISE_FLOOR = 1e-5

Targets = tuple[Array, Array | None]  # and their weights


class Loss(ABC):
    name: ClassVar[str]  # by which the kernels know it

    @abstractmethod
    def link(self, mean: Array) -> Array: ...

    @abstractmethod
    def inverse_link(self, score: Array) -> Array: ...

    @abstractmethod
    def is_valid(self, y: Array) -> Array:
        """Return which targets the loss is defined for."""

    @abstractmethod
    def deviance(self, y: Array, score: Array) -> Array:
        """Return each row's."""

    @abstractmethod
    def gradient(self, y: Array, score: Array) -> Array:
        """Return the derivative of half the deviance by the score."""

    @abstractmethod
    def curvature(self, y: Array, score: Array) -> Array:
        """Return the gradient's expected derivative."""

    @abstractmethod
    def criterion(self, mean_deviance: float) -> float:
        """Return -2 log likelihood for each row, less a constant, at the best dispersion."""

    @abstractmethod
    def dispersion(self, mean_deviance: float) -> float:
        """Return 1 / (d criterion / d mean deviance)."""

    @abstractmethod
    def absorb_offset(self, y: Array, weight: Array | None, offset: Array) -> Targets:
        """Return targets and weights whose fit is that of `y` with `offset` added to the score."""

    def best_constant(self, y: Array, weight: Array | None) -> float:
        return float(self.link(np.average(y.astype(float), weights=weight)))

    def working_weights(self, y: Array, score: Array, weight: Array | None) -> Array:
        return self.curvature(y, score) * (1 if weight is None else weight)

    def working_residuals(self, y: Array, score: Array) -> Array:
        return -self.gradient(y, score) / self.curvature(y, score)

    def working_response(self, y: Array, score: Array) -> Array:
        return score + self.working_residuals(y, score)

    def root_mean_deviance(self, y: Array, score: Array, weight: Array | None) -> float:
        return math.sqrt(np.average(self.deviance(y, score), weights=weight))

    def check_targets(self, y: Array, name: str) -> None:
        if len(invalid := y[~self.is_valid(y)]):
            raise ValueError(
                f"the loss {self.name!r} cannot fit {invalid[0]:g}, a value of {name!r}"
            )


class SquaredError(Loss):
    name = "squared_error"

    def link(self, mean: Array) -> Array:
        return mean

    def inverse_link(self, score: Array) -> Array:
        return score

    def is_valid(self, y: Array) -> Array:
        return np.isfinite(y)

    def deviance(self, y: Array, score: Array) -> Array:
        return (y - score) ** 2

    def gradient(self, y: Array, score: Array) -> Array:
        return score - y

    def curvature(self, y: Array, score: Array) -> Array:
        return np.ones(len(y))

    def criterion(self, mean_deviance: float) -> float:
        return math.log(self.dispersion(mean_deviance))

    def dispersion(self, mean_deviance: float) -> float:
        return mean_deviance + NOISE_FLOOR

    def absorb_offset(self, y: Array, weight: Array | None, offset: Array) -> Targets:
        return y - offset, weight

    def working_response(self, y: Array, score: Array) -> Array:
        return y  # without the rounding of a sum

    def root_mean_deviance(self, y: Array, score: Array, weight: Array | None) -> float:
        unit = float(np.abs(y - score).max()) or 1.0  # so that the squares cannot overflow
        return unit * math.sqrt(np.average(((y - score) / unit) ** 2, weights=weight))
