"""Learns an encoder from the training table."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from prada_fast.data.features.base import Feature
from prada_fast.data.features.categories import MAX_FLAGS, CategoryFeature
from prada_fast.data.features.dates import DateFeature
from prada_fast.data.features.encoder import Encoder
from prada_fast.data.features.levels import sorted_levels
from prada_fast.data.features.numbers import NumberFeature
from prada_fast.data.features.outliers import tamed
from prada_fast.data.features.runs import RunFeature
from prada_fast.data.features.scale import Scale
from prada_fast.data.features.scores import ScoredFeature, fit_scores
from prada_fast.data.features.shrinkage import partial_residuals
from prada_fast.data.features.sites import SiteFeature
from prada_fast.data.features.suspects import check_column, check_for_target
from prada_fast.data.labeled import LabeledTable
from prada_fast.data.table import Column, Table, find_name
from prada_fast.data.values import Kind, as_numbers, kind_of
from prada_fast.network import Array


@dataclass(frozen=True)
class EncodingOptions:
    """What the user and the schedule ask for."""

    categorical: Sequence[str | int] | None = None
    standardize: bool = True
    robust: bool = True  # against long tails, wild values and rare levels
    random_effect: str | int | None = None
    ar_start: str | int | None = None

    def special_columns(self) -> list[tuple[str, str | int]]:
        """Return pairs of a setting's name and a column in it. All these hold labels."""
        listed = () if self.categorical is None else self.categorical
        pairs = [("categorical", item) for item in ([listed] if np.isscalar(listed) else listed)]
        single = ("random_effect", self.random_effect), ("ar_start", self.ar_start)
        return [*pairs, *((setting, item) for setting, item in single if item is not None)]  # type: ignore[list-item]

    @property
    def label_kinds(self) -> dict[str, Kind]:
        return {item: "category" for _, item in self.special_columns() if isinstance(item, str)}


def learn_encoder(
    examples: LabeledTable, weight: Array | None, options: EncodingOptions, rng: np.random.Generator
) -> tuple[Encoder, Array]:
    """Return the encoder, and the encoded training rows with their scores out of fold."""
    y, table = examples.y, examples.table.select(examples.table.names)  # refuses doubled names
    check_for_target(table, examples.target_name, y)
    roles = _roles(options, table)
    features = [
        _learn_feature(name, column, weight, options, roles.get(name))
        for name, column in zip(table.names, table.columns, strict=True)
    ]
    target_range = -np.inf, np.inf
    if options.robust:
        y = tamed(y, examples.target_name)
        target_range = target_range if y is examples.y else (float(y.min()), float(y.max()))
        # Folds that follow the seed would make the scores, and so the terms, follow it too.
        rng = np.random.default_rng(np.random.SeedSequence(0, spawn_key=[2**31]))
    target_scale = Scale.fit(y, weight)
    out_of_fold = _score_large_categories(features, table, target_scale.apply(y), weight, rng)
    encoder = Encoder(features, table.named, examples.target_name, target_scale, target_range)
    if not options.standardize:
        encoder = replace(encoder, target_scale=Scale())
    x = encoder.encode(table)
    for position, scores in out_of_fold.items():
        x[:, encoder.layout.feature_of == position] = scores[:, None]
    for position, feature in enumerate(features):
        if isinstance(feature, CategoryFeature) and not all(feature.shares):
            own = encoder.layout.feature_of == position
            x[:, own] = feature.disguised(table.columns[position], x[:, own])
    return encoder, x


def _learn_feature(
    name: str, column: Column, weight: Array | None, options: EncodingOptions, role: str | None
) -> Feature:
    if role == "random_effect":
        levels = sorted_levels(column, name)
        return SiteFeature(name, levels, [0.0] * len(levels))
    if role == "ar_start":
        return RunFeature(name)
    kind = "category" if role else kind_of(column)
    if role is None:
        check_column(name, column, kind)
    if kind == "category":
        return CategoryFeature.fit(name, column, weight, options.robust)
    if kind == "date":
        return DateFeature.fit(name, column, weight, options.robust)
    values = as_numbers(column, name)
    return NumberFeature.fit(name, values, weight, options.standardize, options.robust)


def _score_large_categories(
    features: list[Feature], table: Table, y: Array, weight: Array | None, rng: np.random.Generator
) -> dict[int, Array]:
    """Replace them in `features`, and return their training columns by position."""
    large = [place for place, feature in enumerate(features) if len(feature.roles) > MAX_FLAGS]
    if not large:
        return {}
    weight = np.ones(len(y)) if weight is None else weight
    codes = [f.bins(column) for f, column in zip(features, table.columns, strict=True)]
    residuals, effects = partial_residuals(codes, y, weight)
    out_of_fold = {}
    for position in large:
        name, column = table.names[position], table.columns[position]
        partial = residuals + effects[position][codes[position]]
        scores, out_of_fold[position] = fit_scores(codes[position], partial, weight, rng)
        features[position] = ScoredFeature(name, sorted_levels(column, name), scores.tolist())
    return out_of_fold


def _roles(options: EncodingOptions, table: Table) -> dict[str, str]:
    """Return the setting that names each column, for those that one does, by name or position."""
    roles: dict[str, str] = {}
    for setting, item in options.special_columns():
        if isinstance(item, str):
            name = find_name(item, table.names)
        elif np.issubdtype(type(item), np.integer) and 0 <= item < len(table.names):
            name = table.names[item]
        else:
            raise ValueError(f"{setting} must hold a column's name or position, not {item!r}")
        if roles.get(name) == "random_effect":
            raise ValueError(f"{name!r} cannot be both random_effect and ar_start")
        roles[name] = setting
    return roles
