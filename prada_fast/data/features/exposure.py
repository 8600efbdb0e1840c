"""The column that multiplies the mean, such as the years that a policy ran. No term reads it."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from prada_fast.data.features.base import Feature
from prada_fast.data.features.scale import Scale
from prada_fast.data.table import Column
from prada_fast.data.values import as_numbers
from prada_fast.errors import InputError
from prada_fast.network import Array


@dataclass(frozen=True)
class ExposureFeature(Feature):
    heading, parameter, value_kind = "Exposure", "exposure", "number"

    name: str
    mean: float = 1.0

    @classmethod
    def fit(cls, name: str, column: Column, weight: Array | None, position: Array) -> Self:
        return cls(name, Scale.fit(cls(name).values(column, position), weight).center)

    def bins(self, column: Column) -> Array:
        return np.zeros(len(column), int)

    def values(self, column: Column, position: Array | None = None) -> Array:
        """Rows with a `position` have targets. Others may have no exposure, and are predicted 0."""
        if column is None:
            raise InputError(f"the data lack the exposure {self.name!r}; to predict rates, give 1")
        values = as_numbers(column, self.name)
        if not (valid := values >= 0 if position is None else values > 0).all():
            row = int(valid.argmin())
            fault = "missing" if np.isnan(values[row]) else "negative" if values[row] else "zero"
            raise InputError(
                f"the exposure {self.name!r} is {fault} in row "
                f"{row if position is None else position[row]} (counting from 0), but must be "
                "above zero; correct or drop such rows"
            )
        return values

    def offsets(self, column: Column, position: Array) -> Array:
        """Return what a fit adds to its scores."""
        return np.log(self.values(column, position) / self.mean)
