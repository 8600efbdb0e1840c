"""Encodes a column of numbers."""

from __future__ import annotations

import warnings
from dataclasses import dataclass

import numpy as np

from prada_fast.data.features.layout import FLAG_SCALE, Role
from prada_fast.data.features.scale import Scale
from prada_fast.data.features.warp import Warp
from prada_fast.data.notices import DataWarning
from prada_fast.data.table import Column
from prada_fast.data.values import as_numbers
from prada_fast.network import Array

MARGIN = 0.1  # inputs are clamped this share of the training range outside that range


@dataclass(frozen=True)
class NumberFeature:
    """The scaled value (unless constant), its warp (if skewed) and a flag (if ever missing)."""

    name: str
    low: float
    high: float
    scale: Scale
    fill: float  # stands in for a missing value
    missing_share: float
    warp: Warp | None = None

    @classmethod
    def fit(
        cls,
        name: str,
        values: Array,
        weight: Array | None,
        standardize: bool = True,
        warp: bool = False,
    ) -> NumberFeature:
        known = ~np.isnan(values)
        if not known.any():
            return cls(name, 0.0, 0.0, Scale(), 0.0, 1.0)
        missing_share = 1 - float(known.mean())
        if missing_share:
            values, weight = values[known], None if weight is None else weight[known]
        low, high = float(values.min()), float(values.max())
        scale = Scale.fit(values, weight) if standardize else Scale()
        warped = Warp.fit(values) if warp and low < high else None
        return cls(name, low, high, scale, float(np.median(values)), missing_share, warped)

    @property
    def roles(self) -> list[Role]:
        values = [Role.LINE, Role.CURVE] if self.warp else [Role.NUMBER] * (self.low < self.high)
        return values + [Role.FLAG] * (0 < self.missing_share < 1)

    @property
    def bounds(self) -> tuple[float, float]:
        margin = MARGIN * (self.high - self.low)
        return self.low - margin, self.high + margin

    def clamp(self, values: Array) -> Array:
        return np.clip(values, *self.bounds)

    def encode(self, column: Column) -> list[Array]:
        values = as_numbers(column, self.name)
        self.warn_of_new_gaps(self.name, np.isnan(values))
        return self.encode_values(values)

    def warn_of_new_gaps(self, name: str, missing: Array) -> None:
        if self.roles and not self.missing_share and missing.any():
            message = f"{name!r} has missing values but had none in training; its median stands in"
            warnings.warn(DataWarning(message, name), stacklevel=3)

    def encode_values(self, values: Array) -> list[Array]:
        missing = np.isnan(values)
        values = self.clamp(np.where(missing, self.fill, values) if missing.any() else values)
        columns = [self.scale.apply(values)] if self.low < self.high else []
        if self.warp:  # a margin as wide as the long tail would be far out on the short side
            columns.append(self.warp.apply(np.clip(values, self.low, self.high)))
        if 0 < self.missing_share < 1:
            columns.append(FLAG_SCALE * (missing - self.missing_share))
        return columns

    def derivatives(self, column: Column) -> list[Array]:
        """Return d(encoded column)/d(value) for each encoded column."""
        values = as_numbers(column, self.name)
        slopes = [(self.clamp(values) == values) / self.scale.spread] * (self.low < self.high)
        if self.warp:
            inside = (self.low <= values) & (values <= self.high)
            slopes.append(np.where(inside, self.warp.derivative(values), 0))
        return slopes + [np.zeros(len(values))] * (0 < self.missing_share < 1)
