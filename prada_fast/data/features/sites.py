"""The random effect: an offset for each level. The network does not read it."""

from dataclasses import dataclass

import pandas as pd

from prada_fast.data.features.levels import LevelFeature


@dataclass(frozen=True)
class SiteFeature(LevelFeature):
    heading, parameter = "Random effect", "random_effect"

    offsets: list[float]  # in the target's units
    sd: float = 0.0

    def as_series(self) -> pd.Series:
        return pd.Series(self.offsets, pd.Index(self.levels, name=self.name), name="offset")
