"""Learns an encoder from the training table."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from prada_fast.data.categories import CategoryFeature, level_codes
from prada_fast.data.dates import DateFeature, date_part
from prada_fast.data.encoder import Encoder, Feature
from prada_fast.data.numbers import NumberFeature
from prada_fast.data.scale import Scale
from prada_fast.data.scores import ScoredFeature, bin_codes, fit_scores, partial_residuals
from prada_fast.data.table import Column, Table, find_name
from prada_fast.data.values import as_dates, as_numbers, kind_of
from prada_fast.network import Array

MOST_FLAGS = 32  # a category with more levels is encoded as a score


@dataclass(frozen=True)
class Encoding:
    """The user's and the schedule's wishes."""

    target_name: str = "y"
    categorical: Sequence[str | int] | None = None
    standardize: bool = True
    warp: bool = True


def learn_encoder(
    table: Table, y: Array, weight: Array | None, wishes: Encoding, rng: np.random.Generator
) -> tuple[Encoder, Array]:
    """Return the encoder, and the encoded training rows with their scores out of fold."""
    table = table.select(table.names)  # refuses doubled names
    categorical = _categorical_names(wishes.categorical, table)
    features = [
        _learn_feature(name, column, weight, wishes, name in categorical)
        for name, column in zip(table.names, table.columns, strict=True)
    ]
    target_scale = Scale.fit(y, weight)
    out_of_fold = _score_large_categories(features, table, target_scale.apply(y), weight, rng)
    encoder = Encoder(features, table.named, wishes.target_name, target_scale)
    if not wishes.standardize:
        encoder = replace(encoder, target_scale=Scale())
    x = encoder.encode(table)
    for position, scores in out_of_fold.items():
        x[:, encoder.layout.feature_of == position] = scores[:, None]
    return encoder, x


def _learn_feature(
    name: str, column: Column, weight: Array | None, wishes: Encoding, categorical: bool
) -> Feature:
    kind = "category" if categorical else kind_of(column)
    if kind == "category":
        return CategoryFeature.fit(name, column, weight)
    if kind == "date":
        return DateFeature.fit(name, column, weight)
    values = as_numbers(column, name)
    return NumberFeature.fit(name, values, weight, wishes.standardize, wishes.warp)


def _score_large_categories(
    features: list[Feature], table: Table, y: Array, weight: Array | None, rng: np.random.Generator
) -> dict[int, Array]:
    """Replace them in `features`, and return their training columns by position."""
    large = {
        position: feature
        for position, feature in enumerate(features)
        if isinstance(feature, CategoryFeature) and len(feature.levels) > MOST_FLAGS
    }
    if not large:
        return {}
    weight = np.ones(len(y)) if weight is None else weight
    codes = [_codes(*pair) for pair in zip(features, table.columns, strict=True)]
    residuals, effects = partial_residuals(codes, y, weight)
    out_of_fold = {}
    for position, feature in large.items():
        partial = residuals + effects[position][codes[position]]
        scores, out_of_fold[position] = fit_scores(codes[position], partial, weight, rng)
        features[position] = ScoredFeature(feature.name, feature.levels, scores.tolist())
    return out_of_fold


def _codes(feature: Feature, column: Column) -> Array:
    if isinstance(feature, NumberFeature):
        return bin_codes(as_numbers(column, feature.name))
    if isinstance(feature, DateFeature):
        return bin_codes(date_part(as_dates(column, feature.name, feature.zone), "day"))
    return level_codes(column, feature.name, feature.levels)


def _categorical_names(categorical: Sequence[str | int] | str | None, table: Table) -> set[str]:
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
