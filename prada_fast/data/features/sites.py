"""Columns that describe the errors. The network reads neither."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from prada_fast.data.features.categories import level_codes
from prada_fast.data.features.layout import Role
from prada_fast.data.table import Column
from prada_fast.data.values import as_labels
from prada_fast.network import Array


class _Unread:
    @property
    def roles(self) -> list[Role]:
        return []

    def encode(self, column: Column) -> list[Array]:
        return []


@dataclass(frozen=True)
class SiteFeature(_Unread):
    """The random effect: an offset for each level, in the target's units."""

    name: str
    levels: list[str | None]
    offsets: list[float]
    sd: float = 0.0

    def offsets_of(self, column: Column) -> Array:
        return np.append(self.offsets, 0.0)[level_codes(column, self.name, self.levels)]

    def as_series(self) -> pd.Series:
        return pd.Series(self.offsets, pd.Index(self.levels, name=self.name), name="offset")


@dataclass(frozen=True)
class RunFeature(_Unread):
    """Marks the first row of each run of AR(1) errors. Prediction does not need it."""

    name: str
    rho: float = 0.0

    def follows(self, column: Column, position: Array) -> Array:
        """Return which rows continue the run of the row before them."""
        codes, labels = as_labels(column, self.name)
        meanings = {"True": True, "1": True, "False": False, "0": False}
        if odd := [labels[code] for code in np.unique(codes) if labels[code] not in meanings]:
            raise ValueError(f"ar_start {self.name!r} must be true or false, but has {odd[0]!r}")
        starts = np.array([meanings.get(label or "", True) for label in labels])[codes]
        return ~starts & (np.diff(position, prepend=position[0]) == 1)
