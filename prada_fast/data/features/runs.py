"""The column that marks the first row of each run of AR(1) errors. Prediction does not need it."""

from dataclasses import dataclass

import numpy as np

from prada_fast.data.features.base import Feature
from prada_fast.data.table import Column
from prada_fast.data.values import as_labels
from prada_fast.errors import InputError
from prada_fast.network import Array


@dataclass(frozen=True)
class RunFeature(Feature):
    heading, parameter = "Starts of AR(1) runs", "ar_start"

    name: str
    rho: float = 0.0

    def bins(self, column: Column) -> Array:
        return np.zeros(len(column), int)

    def starts(self, column: Column) -> Array:
        codes, labels = as_labels(column, self.name)
        meanings = {"True": True, "1": True, "False": False, "0": False}
        if odd := [labels[code] for code in np.unique(codes) if labels[code] not in meanings]:
            raise InputError(f"ar_start {self.name!r} must be true or false, but has {odd[0]!r}")
        return np.array([meanings.get(label or "", True) for label in labels])[codes]

    def follows(self, column: Column, position: Array) -> Array:
        """Return which rows continue the run of the row before them."""
        return ~self.starts(column) & (np.diff(position, prepend=position[0]) == 1)
