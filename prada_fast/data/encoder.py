"""Turns a table into the float32 columns that the network reads."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from prada_fast.data.categories import CategoryFeature
from prada_fast.data.layout import Layout
from prada_fast.data.numbers import NumberFeature, Scale
from prada_fast.data.table import Table, find_name
from prada_fast.data.values import as_numbers, kind_of
from prada_fast.network import Array

Feature = NumberFeature | CategoryFeature


@dataclass(frozen=True)
class Encoder:
    features: list[Feature]
    named: bool  # whether the user named the columns
    target_name: str
    target_scale: Scale

    @classmethod
    def fit(
        cls,
        table: Table,
        y: Array,
        weight: Array | None,
        *,
        target_name: str,
        categorical: Collection[str],
        standardize: bool,
    ) -> Encoder:
        features: list[Feature] = []
        for name, column in zip(table.names, table.select(table.names).columns, strict=True):
            if name in categorical or kind_of(column) == "category":
                features.append(CategoryFeature.fit(name, column, weight))
            else:
                features.append(
                    NumberFeature.fit(name, as_numbers(column, name), weight, standardize)
                )
        target_scale = Scale.fit(y, weight) if standardize else Scale()
        return cls(features, table.named, target_name, target_scale)

    @cached_property
    def names(self) -> list[str]:
        return [feature.name for feature in self.features]

    @cached_property
    def layout(self) -> Layout:
        return Layout([feature.roles for feature in self.features])

    def match(self, table: Table) -> Table:
        """Return the model's columns: by name if both sides have names, else by position."""
        if self.named and table.named:
            return table.select(self.names)
        if len(table.columns) != len(self.features):
            raise ValueError(
                f"X has {len(table.columns)} features, but PradaRegressor is expecting "
                f"{len(self.features)} features as input"
            )
        return table.select(self.names) if set(table.names) == set(self.names) else table

    def encode(self, table: Table) -> Array:
        """Return an array of shape (rows, encoded columns) in Fortran order."""
        encoded = np.empty((self.layout.n_columns, table.n_rows), np.float32)
        targets = iter(encoded)
        for feature, column in zip(self.features, self.match(table).columns, strict=True):
            for values in feature.encode(column):
                next(targets)[:] = values
        return encoded.T


def categorical_names(categorical: Sequence[str | int] | str | None, table: Table) -> set[str]:
    """Resolve the `categorical` argument, which holds names or positions."""
    if categorical is None:
        return set()
    names = set()
    for item in [categorical] if isinstance(categorical, str) else categorical:
        if isinstance(item, str):
            names.add(find_name(item, table.names))
        elif np.issubdtype(type(item), np.integer) and 0 <= item < len(table.names):
            names.add(table.names[item])
        else:
            raise ValueError(f"categorical must list column names or positions, but has {item!r}")
    return names
