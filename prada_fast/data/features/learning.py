"""Learns an encoder from the training table."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from prada_fast.data.features.base import Feature
from prada_fast.data.features.categories import MAX_FLAGS, CategoryFeature
from prada_fast.data.features.classes import ClassWeight
from prada_fast.data.features.dates import DateFeature
from prada_fast.data.features.encoder import Encoder
from prada_fast.data.features.exposure import ExposureFeature
from prada_fast.data.features.levels import sorted_levels
from prada_fast.data.features.numbers import NumberFeature
from prada_fast.data.features.runs import RunFeature
from prada_fast.data.features.scale import Scale
from prada_fast.data.features.scores import ScoredFeature, fit_scores, leading_contrast
from prada_fast.data.features.shrinkage import partial_residuals
from prada_fast.data.features.sites import SiteFeature
from prada_fast.data.features.suspects import check_column, check_for_target
from prada_fast.data.features.target_coding import TargetCoding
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
    exposure: str | int | None = None
    class_weight: ClassWeight = None

    def special_columns(self) -> list[tuple[str, str | int]]:
        """Return pairs of a setting's name and a column in it."""
        listed = () if self.categorical is None else self.categorical
        pairs = [("categorical", item) for item in ([listed] if np.isscalar(listed) else listed)]
        single = ("random_effect", self.random_effect), ("ar_start", self.ar_start)
        named = *single, ("exposure", self.exposure)
        return [*pairs, *((setting, item) for setting, item in named if item is not None)]  # type: ignore[list-item]

    @property
    def column_kinds(self) -> dict[str, Kind]:
        return {
            item: "number" if setting == "exposure" else "category"
            for setting, item in self.special_columns()
            if isinstance(item, str)
        }


def learn_encoder(
    examples: LabeledTable,
    weight: Array | None,
    target: TargetCoding,
    options: EncodingOptions,
    rng: np.random.Generator,
) -> tuple[Encoder, Array]:
    """Return the encoder, and the encoded training rows with their scores out of fold."""
    y, table = examples.y, examples.table.select(examples.table.names)  # refuses doubled names
    check_for_target(table, examples.target_name, y)
    roles = _roles(options, table)
    features = [
        ExposureFeature.fit(name, column, weight, examples.position)
        if roles.get(name) == "exposure"
        else _learn_feature(name, column, weight, options, roles.get(name))
        for name, column in zip(table.names, table.columns, strict=True)
    ]
    encoder = Encoder(features, table.named, target)
    if encoder.exposure:
        target = replace(target, mean_exposure=encoder.exposure.mean)
    target = target.fitted(examples, weight, options.robust)
    if options.robust:
        # Folds that follow the seed would make the scores, and so the terms, follow it too.
        rng = np.random.default_rng(np.random.SeedSequence(0, spawn_key=[2**31]))
    features, out_of_fold = _score_large_categories(
        replace(encoder, target=target), examples, weight, rng
    )
    if not options.standardize and target.loss.link_name == "identity":
        target = replace(target, scale=Scale())
    encoder = Encoder(features, table.named, target)
    x = encoder.encode(table)
    for position, scores in out_of_fold.items():
        x[:, encoder.layout.feature_of == position] = scores[:, None]
    for position, feature in enumerate(features):
        if feature.has_rare_levels:
            own = encoder.layout.feature_of == position
            x[:, own] = feature.disguised(table.columns[position], x[:, own])
    return encoder, x


def _learn_feature(
    name: str, column: Column, weight: Array | None, options: EncodingOptions, role: str | None
) -> Feature:
    if role == "random_effect":
        levels = sorted_levels(column, name)
        return SiteFeature(name, levels, [[0.0] * len(levels)], [0.0])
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
    encoder: Encoder, examples: LabeledTable, weight: Array | None, rng: np.random.Generator
) -> tuple[list[Feature], dict[int, Array]]:
    """Return the features with these replaced, and their training columns by position."""
    features, table = list(encoder.features), examples.table
    large = [place for place, feature in enumerate(features) if len(feature.roles) > MAX_FLAGS]
    if not large:
        return features, {}
    responses, weight = _responses(encoder, examples, weight)
    codes = [f.bins(column) for f, column in zip(features, table.columns, strict=True)]
    fits = [partial_residuals(codes, response, weight) for response in responses]
    out_of_fold = {}
    for position in large:
        name, column, own = table.names[position], table.columns[position], codes[position]
        partials = np.array([residuals + effects[position][own] for residuals, effects in fits])
        partial = leading_contrast(own, partials, weight)
        scores, out_of_fold[position] = fit_scores(own, partial, weight, rng)
        features[position] = ScoredFeature(name, sorted_levels(column, name), scores.tolist())
    return features, out_of_fold


def _responses(
    encoder: Encoder, examples: LabeledTable, weight: Array | None
) -> tuple[Array, Array]:
    """Return something to average for each output, and the rows' weights in that average."""
    loss, y = encoder.target.loss, encoder.target.encode(examples)
    weight = np.ones(len(y)) if weight is None else weight
    if loss.link_name == "identity":
        return y[None], weight
    scores = loss.constant_scores(y, weight, encoder.exposure_offsets(examples))
    if loss.is_for_classes:
        return -loss.gradient(y, scores) / loss.curvature(y, scores) ** 0.5, weight
    return loss.working_residuals(y, scores), loss.working_weights(y, scores, weight)[0]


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
        if roles.get(name, setting) != setting and (
            roles[name] != "categorical" or setting == "exposure"
        ):
            raise ValueError(f"{name!r} cannot be both {roles[name]} and {setting}")
        roles[name] = setting
    return roles
