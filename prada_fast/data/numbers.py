"""Encodes a column of numbers."""

from __future__ import annotations

import warnings
from dataclasses import dataclass

import numpy as np

from prada_fast.data.layout import FLAG_SCALE, Role
from prada_fast.data.table import Column
from prada_fast.data.values import as_numbers
from prada_fast.network import Array

MARGIN = 0.1  # inputs are clamped this share of the training range outside that range


@dataclass(frozen=True)
class Scale:
    """``(value - center) / spread``, worked out in float64."""

    center: float = 0.0
    spread: float = 1.0

    @classmethod
    def fit(cls, values: Array, weight: Array | None = None) -> Scale:
        low, high = float(values.min()), float(values.max())
        if low == high:  # a mean of equal numbers can round to a different one
            return cls(low, 1.0)
        span = high / 2 - low / 2
        unit = (values / 2 - low / 2) / span  # in [0, 1], so that squares cannot overflow
        mean = float(np.average(unit, weights=weight))
        deviation = float(np.sqrt(np.average((unit - mean) ** 2, weights=weight)))
        return cls(low + mean * span * 2, deviation * span * 2 or 1.0)

    def apply(self, values: Array) -> Array:
        return (values - self.center) / self.spread

    def undo(self, values: Array) -> Array:
        return values * self.spread + self.center


@dataclass(frozen=True)
class NumberFeature:
    """One scaled column, and a flag if any training value was missing. A constant has neither."""

    name: str
    low: float
    high: float
    scale: Scale
    fill: float  # stands in for a missing value
    missing_share: float

    @classmethod
    def fit(
        cls, name: str, values: Array, weight: Array | None, standardize: bool
    ) -> NumberFeature:
        known = ~np.isnan(values)
        if not known.any():
            return cls(name, 0.0, 0.0, Scale(), 0.0, 1.0)
        missing_share = 1 - float(known.mean())
        if missing_share:
            values, weight = values[known], None if weight is None else weight[known]
        scale = Scale.fit(values, weight)
        low, high = float(values.min()), float(values.max())
        return cls(name, low, high, scale if standardize else Scale(), scale.center, missing_share)

    @property
    def roles(self) -> list[Role]:
        return [Role.NUMBER] * (self.low < self.high) + [Role.FLAG] * (0 < self.missing_share < 1)

    def clamp(self, values: Array) -> Array:
        margin = MARGIN * (self.high - self.low)
        return np.clip(values, self.low - margin, self.high + margin)

    def encode(self, column: Column) -> list[Array]:
        values = as_numbers(column, self.name)
        if self.roles and not self.missing_share and np.isnan(values).any():
            warnings.warn(
                f"{self.name!r} has missing values but had none in training; its mean stands in",
                stacklevel=2,
            )
        return self.encode_values(values)

    def encode_values(self, values: Array) -> list[Array]:
        missing = np.isnan(values)
        values = self.clamp(np.where(missing, self.fill, values) if missing.any() else values)
        columns = [self.scale.apply(values)] if self.low < self.high else []
        if 0 < self.missing_share < 1:
            columns.append(FLAG_SCALE * (missing - self.missing_share))
        return columns

    def derivatives(self, column: Column) -> list[Array]:
        """Return d(encoded column)/d(value) for each encoded column."""
        values = as_numbers(column, self.name)
        moves = self.clamp(values) == values
        return [moves * (role is not Role.FLAG) / self.scale.spread for role in self.roles]
