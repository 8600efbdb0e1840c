"""The random effect: an offset for each level. The network does not read it."""

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd

from prada_fast.data.features.levels import LevelFeature
from prada_fast.data.table import Column
from prada_fast.network import Array


def by_row(offsets: Array | list[list[float]], codes: Array | None) -> Array:
    """From shape (outputs, levels) to (outputs, rows). An unseen level is -1, and gets 0."""
    return np.pad(offsets, [(0, 0), (0, 1)])[:, codes]


@dataclass(frozen=True)
class SiteFeature(LevelFeature):
    heading, parameter = "Random effect", "random_effect"

    offsets: list[list[float]]  # by output and level, on the link's scale
    sds: list[float]  # of the true offsets, by output

    @property
    def sd(self) -> float:
        return math.hypot(*self.sds) / len(self.sds) ** 0.5

    def offsets_of(self, column: Column) -> Array:
        return by_row(self.offsets, self.codes(column))

    def as_frame(self) -> pd.DataFrame:
        return pd.DataFrame(np.transpose(self.offsets), pd.Index(self.levels, name=self.name))
