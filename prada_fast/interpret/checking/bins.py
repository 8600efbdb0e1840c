"""Cuts a column into a few groups of rows."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from prada_fast.data.features.base import Feature
from prada_fast.data.features.encoder import Encoder
from prada_fast.data.features.layout import Role
from prada_fast.data.features.levels import sorted_levels
from prada_fast.data.table import Column, Table
from prada_fast.data.values import as_dates, as_labels, as_numbers, kind_of
from prada_fast.network import Array
from prada_fast.text import amount

BINS = 10
FEW_VALUES = 24  # get a bin each
MAX_LEVELS = 32  # of a feature: the rarer ones are taken together
MISSING = "(missing)"


class Grouping(NamedTuple):
    of_row: Array
    names: list[str]  # each has rows
    is_ordered: bool


def checked_features(encoder: Encoder, table: Table) -> Iterator[tuple[int, Feature, Column]]:
    """Yield each with its place, and its values: for a number or a date, as points."""
    for place, column in enumerate(encoder.inputs(table)):
        feature = encoder.features[place]
        if feature.parameter in ("groups", "ar_start"):
            continue
        if not has_levels(feature):
            column = (feature.placed if Role.COSINE in feature.roles else feature.points_of)(column)
        yield place, feature, column


def has_levels(feature: Feature) -> bool:
    return feature.value_kind == "category"


def tops_of(points: Array, weight: Array) -> Array:
    """Return the largest value in each bin. The bins weigh about the same, and a value that would
    fill one has it to itself."""
    known = ~np.isnan(points)
    places, distinct = pd.factorize(points[known], sort=True)
    if len(distinct) <= FEW_VALUES:
        return distinct
    shares = np.bincount(places, weight[known]) / weight[known].sum()
    ends = np.searchsorted(np.cumsum(shares), np.arange(1, BINS) / BINS - 1e-9)
    return np.unique(distinct[np.r_[ends, np.flatnonzero(shares[1:] >= 1 / BINS), -1]])


def by_points(points: Array, weight: Array, spell: Callable[[float], str] = amount) -> Grouping:
    codes = np.searchsorted(tops_of(points, weight), points)  # NaN comes last
    names = []
    for low, high in pd.Series(points).groupby(codes).agg(["min", "max"]).to_numpy().tolist():
        ends = [MISSING] if np.isnan(low) else dict.fromkeys([spell(low), spell(high)])
        names.append(" to ".join(ends))
    if len(set(names)) < len(names) and spell is not _in_full:
        return by_points(points, weight, _in_full)
    return Grouping(codes, names, is_ordered=True)


def _in_full(point: float) -> str:
    return f"{point:.12g}"


def by_levels(column: Column, name: str, most: int | None = None) -> Grouping:
    codes, labels = as_labels(column, name)
    levels = sorted_levels(column, name)
    codes = pd.Index(levels, object).get_indexer(pd.Index(labels, object))[codes]
    names = [MISSING if level is None else level for level in levels]
    if most is None or len(names) <= most:
        return Grouping(codes, names, is_ordered=False)
    kept = np.sort(np.argsort(-np.bincount(codes), kind="stable")[: most - 1])
    places = np.full(len(names), len(kept))
    places[kept] = np.arange(len(kept))
    names = [*(names[code] for code in kept), f"({len(names) - len(kept):,} others)"]
    return Grouping(places[codes], names, is_ordered=False)


def by_feature(feature: Feature, values: Column, weight: Array) -> Grouping:
    if has_levels(feature):
        return by_levels(values, feature.name, MAX_LEVELS)
    return by_points(values, weight, feature.spelled)


def by_column(column: Column, name: str, weight: Array) -> Grouping:
    """For a column that the user has named. Every level is a group."""
    if (kind := kind_of(column)) == "category":
        return by_levels(column, name)
    if kind == "number":
        return by_points(as_numbers(column, name), weight, lambda point: f"{point:.6g}")
    dates = as_dates(column, name, None)
    seconds = np.where(dates.isna(), np.nan, dates.to_numpy().astype("M8[ms]").astype(float) / 1000)
    return by_points(seconds, weight, _as_date)


def _as_date(seconds: float) -> str:
    return str(pd.Timestamp(np.datetime64(round(1000 * seconds), "ms"))).removesuffix(" 00:00:00")
