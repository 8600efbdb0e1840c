"""The column whose rows share noise. No term reads it, and prediction does not need it."""

from dataclasses import dataclass

import numpy as np

from prada_fast.data.features.base import Feature
from prada_fast.data.table import Column
from prada_fast.network import Array


@dataclass(frozen=True)
class GroupFeature(Feature):
    heading, parameter = "Groups that share noise", "groups"

    name: str

    def bins(self, column: Column) -> Array:
        return np.zeros(len(column), int)
