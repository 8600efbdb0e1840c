"""One table, and a sum of them."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from prada_fast.data.features.encoder import Encoder
from prada_fast.data.table import Table
from prada_fast.export.calendar import CalendarLanguage
from prada_fast.export.tables.bins import Bins, LevelBins, NumberBins, points_of
from prada_fast.network import Array


def read_points(encoder: Encoder, table: Table, places: Sequence[int]) -> dict[int, Array]:
    columns = encoder.inputs(table)
    return {place: points_of(encoder.features[place], columns[place]) for place in places}


def cells_of(sides: Sequence[Bins], points: Mapping[int, Array]) -> Array:
    cells = [bins.cells(points[bins.place]) for bins in sides]
    return np.asarray(np.ravel_multi_index(cells, [bins.size for bins in sides]))


@dataclass(frozen=True, eq=False)
class Lookup:
    name: str
    sides: list[Bins]
    values: Array  # (outputs, cells), with the last side changing fastest
    base: int  # the cell whose values are 0
    counts: dict[str, Array]  # by cell: "rows", and any "exposure"

    @property
    def shape(self) -> list[int]:
        return [bins.size for bins in self.sides]

    def expressions(self, language: CalendarLanguage) -> list[Any]:
        """Return one for each output."""
        if len(self.sides) == 1:
            return [language.named(self.sides[0].expression(language, v)) for v in self.values]
        parts = [
            (
                float(math.prod(self.shape[i + 1 :])),
                bins.expression(language, np.arange(size * 1.0)),
            )
            for i, (bins, size) in enumerate(zip(self.sides, self.shape, strict=True))
        ]
        cells = language.named(language.linear(parts))
        return [language.indexed(values, cells, is_shared=False) for values in self.values]

    def frame(self, columns: Mapping[str, Array]) -> pd.DataFrame:
        """Return the cells' labels, these columns, and the counts. A feature keeps its name."""
        cells = np.arange(self.values.shape[1])
        sides = zip(self.sides, np.unravel_index(cells, self.shape), strict=True)
        labels = [bins.frame().iloc[rows].reset_index(drop=True) for bins, rows in sides]
        found = {own.columns[0]: own.iloc[:, 0] for own in labels}
        bounds = [column for own in labels for column in own.iloc[:, 1:].items()]
        for name, values in (*bounds, *columns.items(), *self.counts.items()):
            found[free_name(name, found)] = values
        return pd.DataFrame(found | {free_name("base", found): cells == self.base})

    def groups(self) -> dict[str, pd.DataFrame]:
        """Return each level's line, for the sides that group a category's levels."""
        return {
            f"{bins.feature.name} in {self.name}": pd.DataFrame(
                {"level": bins.line_labels, "line": bins.frame().to_numpy()[bins.groups, 0]}
            )
            for bins in self.sides
            if isinstance(bins, LevelBins) and bins.groups is not None
        }


def free_name(name: str, taken: Any) -> str:
    while name in taken:
        name += "_"
    return name


@dataclass(frozen=True, eq=False)
class LookupSum:
    encoder: Encoder
    base: Array  # by output
    lookups: list[Lookup]

    def at(self, points: Mapping[int, Array], n_rows: int) -> Array:
        """Return shape (outputs, rows), without any offset column."""
        total = np.repeat(self.base[:, None], n_rows, axis=1)
        for lookup in self.lookups:
            total += lookup.values[:, cells_of(lookup.sides, points)]
        return total

    def of(self, table: Table) -> Array:
        places = sorted({bins.place for lookup in self.lookups for bins in lookup.sides})
        return self.at(read_points(self.encoder, table, places), table.n_rows)

    def expressions(self, language: CalendarLanguage) -> list[Any]:
        parts = [lookup.expressions(language) for lookup in self.lookups]
        return [
            language.linear([(1.0, language.constant(base)), *((1.0, own[k]) for own in parts)])
            for k, base in enumerate(self.base.tolist())
        ]

    def groups(self) -> dict[str, pd.DataFrame]:
        return {name: own for lookup in self.lookups for name, own in lookup.groups().items()}

    def kept_monotone(self, direction: int, unit: float, most: float) -> Self:
        """Rounding may turn a level stretch the wrong way. Move a monotone feature's own table by
        whole units until its worst step, if no larger than `most`, is gone."""
        lookups, base = list(self.lookups), self.base
        for index, lookup in enumerate(lookups):
            bins = lookup.sides[0]
            sign = direction * self.encoder.constraints.sign(bins.place)
            if len(lookup.sides) > 1 or not sign or bins.size == 1:
                continue
            count, worst = bins.n_ranges if isinstance(bins, NumberBins) else 2, 0.0
            for other in (own for own in lookups if bins in own.sides):
                values = np.moveaxis(other.values.reshape(other.shape), other.sides.index(bins), 0)
                worst += np.diff(sign * values.reshape(bins.size, -1)[:count], axis=0).min(axis=1)
            short = np.round(np.maximum(-np.asarray(worst), 0) / unit) * unit
            lift = np.zeros(bins.size)
            lift[1:count] = sign * np.cumsum(np.where(short <= most, short, 0))
            lookups[index] = replace(lookup, values=lookup.values + (lift - lift[lookup.base]))
            base = base + lift[lookup.base]
        return replace(self, base=base, lookups=lookups)
