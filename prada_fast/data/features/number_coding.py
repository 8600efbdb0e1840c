"""Encodes a number, for the features that are one or are made of several."""

import warnings
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from prada_fast.data.features.language import Language
from prada_fast.data.features.layout import FLAG_SCALE, Role
from prada_fast.data.features.outliers import tamed
from prada_fast.data.features.scale import Scale
from prada_fast.data.features.warp import Warp
from prada_fast.data.notices import DataWarning
from prada_fast.network import Array

MARGIN = 0.1  # inputs are clamped this share of the training range outside that range


@dataclass(frozen=True)
class NumberCoding:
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
        robust: bool = False,
        draws_in: bool = True,
    ) -> Self:
        """A robust coding draws in wild values, and warps a long tail."""
        known = ~np.isnan(values)
        if not known.any():
            return cls(name, low=0.0, high=0.0, scale=Scale(), fill=0.0, missing_share=1.0)
        missing_share = 1 - float(known.mean())
        if missing_share:
            values, weight = values[known], None if weight is None else weight[known]
        values = tamed(values, name) if robust and draws_in else values
        low, high = float(values.min()), float(values.max())
        scale = Scale.fit(values, weight) if standardize else Scale()
        warped = Warp.fit(values) if robust and low < high else None
        fill = float(np.median(values))
        return cls(name, low, high, scale, fill=fill, missing_share=missing_share, warp=warped)

    @property
    def roles(self) -> list[Role]:
        values = [Role.LINE, Role.CURVE] if self.warp else [Role.NUMBER] * (self.low < self.high)
        return values + [Role.FLAG] * (0 < self.missing_share < 1)

    @property
    def n_rising(self) -> int | None:
        return len(self.roles) - self.roles.count(Role.FLAG)

    @property
    def bounds(self) -> tuple[float, float]:
        margin = MARGIN * (self.high - self.low)
        return self.low - margin, self.high + margin

    def clamp(self, values: Array) -> Array:
        return np.clip(values, *self.bounds)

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

    def expressions_of(self, language: Language, values: Any) -> list[Any]:
        filled = language.filled(values, self.fill)
        scaled = language.scaled(language.clipped(filled, *self.bounds), self.scale)
        columns = [scaled] * (self.low < self.high)
        if warp := self.warp:
            inner = language.scaled(language.clipped(filled, self.low, self.high), warp.inner)
            columns.append(language.scaled(language.apply("asinh", inner), warp.outer))
        return columns + self.flag_expressions(language, values)

    def flag_expressions(self, language: Language, values: Any) -> list[Any]:
        if not 0 < self.missing_share < 1:
            return []
        flag = FLAG_SCALE, language.is_missing(values)
        return [language.linear([flag], -FLAG_SCALE * self.missing_share)]

    def detail(self) -> str:
        return f"{self.missing_share:.1%} missing" if self.missing_share else ""

    def spaced(self, shares: Array) -> Array:
        """Map [0, 1] onto the training range, evenly on the scale that the units see."""
        if self.warp is None:
            return self.low * (1 - shares) + self.high * shares
        inner = self.warp.inner
        low, high = np.arcsinh(inner.apply(np.array([self.low, self.high])))
        return np.clip(inner.undo(np.sinh(low + shares * (high - low))), self.low, self.high)
