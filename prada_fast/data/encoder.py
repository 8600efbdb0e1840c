"""Turns a table into the float32 columns that the network reads."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from prada_fast.data.categories import CategoryFeature
from prada_fast.data.dates import DateFeature
from prada_fast.data.layout import Layout
from prada_fast.data.numbers import NumberFeature
from prada_fast.data.scale import Scale
from prada_fast.data.scores import ScoredFeature
from prada_fast.data.sites import RunFeature, SiteFeature
from prada_fast.data.table import Column, Table
from prada_fast.data.values import Kind
from prada_fast.network import Array

Feature = NumberFeature | CategoryFeature | ScoredFeature | DateFeature | SiteFeature | RunFeature


@dataclass(frozen=True)
class Encoder:
    features: list[Feature]
    named: bool  # whether the user named the columns
    target_name: str
    target_scale: Scale

    @cached_property
    def names(self) -> list[str]:
        return [feature.name for feature in self.features]

    @cached_property
    def layout(self) -> Layout:
        return Layout([feature.roles for feature in self.features])

    @cached_property
    def site(self) -> SiteFeature | None:
        return next((f for f in self.features if isinstance(f, SiteFeature)), None)

    @cached_property
    def runs(self) -> RunFeature | None:
        return next((f for f in self.features if isinstance(f, RunFeature)), None)

    @property
    def kinds(self) -> dict[str, Kind]:
        """How a file's columns must be read to suit these features."""
        special: dict[type, Kind] = {NumberFeature: "number", DateFeature: "date"}
        return {f.name: special.get(type(f), "category") for f in self.features}

    def columns_of(self, table: Table) -> dict[str, Column]:
        return dict(zip(self.names, self.match(table).columns, strict=True))

    def match(self, table: Table) -> Table:
        """Return the model's columns: by name if both sides have names, else by position."""
        if (self.named and table.named) or (table.named and set(self.names) <= set(table.names)):
            return table.select(self.names, optional=[self.runs.name] if self.runs else [])
        if len(table.columns) != len(self.features):
            raise ValueError(
                f"X has {len(table.columns)} features, but PradaRegressor is expecting "
                f"{len(self.features)} features as input"
            )
        return table

    def encode(self, table: Table) -> Array:
        """Return an array of shape (rows, encoded columns) in Fortran order."""
        encoded = np.empty((self.layout.n_columns, table.n_rows), np.float32)
        targets = iter(encoded)
        for feature, column in zip(self.features, self.match(table).columns, strict=True):
            for values in feature.encode(column):
                next(targets)[:] = values
        return encoded.T
