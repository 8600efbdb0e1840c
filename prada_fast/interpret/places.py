"""The sites that the rows were measured at."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from prada_fast.data.features.base import Feature
from prada_fast.data.features.coordinates import coordinates
from prada_fast.data.table import Column
from prada_fast.network import Array

MIN_SITES, MAX_SITES = 5, 10_000
SHARED_SPOTS = 1.05  # sites for each spot: a few stations may stand at the same one
SITE_ROWS, MAX_CORRELATION = 10, 0.9  # of sites whose coordinates are only called x and y


@dataclass(frozen=True, eq=False)
class Places:
    features: list[int]  # east, north, and then whatever else is fixed at a site
    points: Array  # by site and feature: a number, or a level's place

    @classmethod
    def of(
        cls, features: Sequence[Feature], columns: Sequence[Column], used: Collection[int]
    ) -> Self | None:
        for pair in coordinates(features):
            east, north = (features[place].placed(columns[place]) for place in pair[:2])
            known = ~np.isnan(east) & ~np.isnan(north)
            for place, values in zip(pair[:2], (east, north), strict=True):
                if number := features[place].number:
                    known &= ~number.is_code(values)
            spots = _combined(pd.factorize(east[known])[0], north[known])
            count = int(spots.max(initial=-1)) + 1
            if not MIN_SITES <= count <= min(MAX_SITES, len(spots) / 2):
                continue
            if pair.needs_sites and not _are_sites(east[known], north[known], count):
                continue
            traits, sites = {pair.east: east[known], pair.north: north[known]}, spots
            for place in sorted(set(used) - set(traits)):
                values = features[place].placed(columns[place])[known]
                is_name = not features[place].number and len(pd.unique(values)) > count / 2
                if _combined(spots, values).max() < count * (SHARED_SPOTS if is_name else 1):
                    traits[place], sites = values, _combined(sites, values)
            firsts = np.unique(sites, return_index=True)[1]
            points = np.column_stack([values[firsts] for values in traits.values()]).astype(float)
            is_level = np.array([not features[place].number for place in traits])
            points = np.unique(points[(points[:, is_level] >= 0).all(axis=1)], axis=0)
            if len(points) and not set(used).isdisjoint(traits):
                return cls(list(traits), points)
        return None


def _are_sites(x: Array, y: Array, n_spots: int) -> bool:
    """Two rounded measurements, such as a length and a width, repeat less and go together."""
    ranks = pd.DataFrame({"x": x, "y": y}).drop_duplicates().rank()
    return len(x) >= SITE_ROWS * n_spots and abs(ranks.corr().iloc[0, 1]) < MAX_CORRELATION


def _combined(codes: Array, values: Array) -> Array:
    """Number the distinct pairs."""
    own, distinct = pd.factorize(values, use_na_sentinel=False)
    return pd.factorize(codes * len(distinct) + own)[0]
