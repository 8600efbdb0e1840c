"""A term's values over a grid of its features: the numbers behind every plot.

Grids are small, so one CPU thread computes them, whatever device the model was fitted on.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from prada_fast.data.features.layout import FeatureSet
from prada_fast.data.table import Table, fair_sample, find_name, quoted
from prada_fast.engine import DeviceRows, Engine, make_engine
from prada_fast.errors import InputError
from prada_fast.interpret.additive import AdditiveModel
from prada_fast.interpret.components import Component
from prada_fast.interpret.scales import ratio_name
from prada_fast.network import Array

CURVE_POINTS, MARGINAL_POINTS, MARGINAL_ROWS = 241, 41, 5000
BAND_REACH = 1.959964  # standard errors, for 95%

TermKey = str | Sequence[str] | Component


def find_term(model: AdditiveModel, key: TermKey, purify: bool = True) -> int:
    """A term is named "f(a, b)", or by its feature or features in any order."""
    terms = model.described if purify else model.described[: model.n_components]
    wanted = key.features if isinstance(key, Component) else [key] if isinstance(key, str) else key
    for place, term in enumerate(terms):
        if term.name == key or set(term.features) == set(wanted):
            return place
    raise InputError(f"the model has no term {key!r}; it has {quoted(term.name for term in terms)}")


def _curve_points(model: AdditiveModel, place: int, count: int = CURVE_POINTS) -> Array:
    feature, axis = model.encoder.features[place], model.profile.axes[place]
    if (number := feature.number) is None:
        return feature.grid(count)
    points = axis.centers if axis.discrete else feature.grid(count, count == CURVE_POINTS)
    return np.append(points, [np.nan] * bool(number.missing_share))


def _encoded(model: AdditiveModel, grid: pd.DataFrame, features: FeatureSet) -> Array:
    """Encode a grid of some features. The other columns are zero, and no term on it reads them."""
    layout = model.encoder.layout
    x = np.zeros((len(grid), layout.n_columns), np.float32, order="F")
    for place in features:
        feature = model.encoder.features[place]
        x[:, layout.feature_of == place] = np.transpose(feature.encode(grid[feature.name]))
    return x


def for_users(
    model: AdditiveModel, tabulate: Callable[[AdditiveModel], pd.DataFrame], width: int
) -> pd.DataFrame:
    """Add what a table of effects needs on a log scale: the ratios, after the features' `width`
    columns and the effect. Many classes get a block of rows each."""
    tables = []
    for output, own in enumerate(model.by_output):
        tables.append(table := tabulate(own))
        if ratio := ratio_name(model.encoder):
            table.insert(width + 1, ratio.replace(" ", "_"), np.exp(table.iloc[:, width]), True)
        if model.has_many_classes:
            table.insert(table.shape[1], "class", model.class_values[output], True)
    table = pd.concat(tables, ignore_index=True)
    if not model.loss.is_least_squares:
        table.attrs["scale"] = model.score_name
    return table


def main_effect(model: AdditiveModel, grid: pd.DataFrame) -> Array:
    """Return the purified effect of the grid's one column, or zeros if no term reads it."""
    engine, name = make_engine("cpu", 1), grid.columns[0]
    if not any(name in term.features for term in model.described):
        return np.zeros(len(grid))
    rows = engine.load(_encoded(model, grid, (model.encoder.names.index(name),)))
    return model.term_values(engine, rows, purify=True)[find_term(model, [name])]


class Grid(NamedTuple):
    values: pd.DataFrame
    x: Array  # encoded
    has_data: Array | None  # for an interaction


def grid_size(model: AdditiveModel, place: int) -> int:
    term = model.structure.feature_sets(model.encoder.layout)[place]
    return len(_curve_points(model, *term)) if len(term) == 1 else model.profile.occupied[term].size


def term_grid(model: AdditiveModel, place: int) -> Grid:
    component = model.structure.feature_sets(model.encoder.layout)[place]
    features = model.profile.plotted_order(component)
    axes, has_data = [model.profile.axes[feature] for feature in features], None
    if len(features) == 1:
        points = [_curve_points(model, features[0])]
    else:
        # Two features vary over all their cells, a third over a few, and any others not at all.
        ranges = [np.arange(len(axis.centers)) for axis in axes[:2]]
        ranges += [model.profile.slices(feature, model.encoder) for feature in features[2:3]]
        ranges += [np.array([axis.shares.argmax()]) for axis in axes[3:]]
        cells = [c.ravel() for c in np.meshgrid(*ranges, indexing="ij")]
        points = [axis.centers[c] for axis, c in zip(axes, cells, strict=True)]
        has_data = model.profile.occupied[component].ravel()
    chosen = [model.encoder.features[feature] for feature in features]
    grid = pd.DataFrame({f.name: f.values_at(p) for f, p in zip(chosen, points, strict=True)})
    return Grid(grid, _encoded(model, grid, features), has_data)


def band(model: AdditiveModel, key: TermKey, effect: Array, purify: bool = True) -> pd.DataFrame:
    """Return the ends about a term's effect, or NaN where they are not known."""
    place, errors = find_term(model, key, purify), np.full(len(effect), np.nan)
    features = set(model.described[place].features)
    is_pure = purify or sum(not features.isdisjoint(t.features) for t in model.described) == 1
    if model.standard_errors is not None and is_pure:
        errors = model.standard_errors[place][model.output or 0].astype(float)
    reach = BAND_REACH * model.encoder.target.scale.spread * errors
    return pd.DataFrame({"low": effect - reach, "high": effect + reach})


def banded_table(model: AdditiveModel, key: TermKey, purify: bool = True) -> pd.DataFrame:
    table = term_table(model, key, purify)
    effect = table.iloc[:, len(model.described[find_term(model, key, purify)].features)]
    return pd.concat([table, band(model, key, effect.to_numpy(), purify)], axis=1)


def term_table(
    model: AdditiveModel, key: TermKey, purify: bool = True, units: bool = False
) -> pd.DataFrame:
    engine, place = make_engine("cpu", 1), find_term(model, key, purify)
    grid, x, has_data = term_grid(model, place)
    results = {"effect": model.term_values(engine, rows := engine.load(x), purify)[place]}
    if has_data is not None:
        results["has_data"] = has_data
    if units:
        component = model.structure.feature_sets(model.encoder.layout)[place]
        results |= _unit_columns(model, engine, rows, component)
    # A feature may itself be called "effect", so the table is read by position.
    return pd.concat([grid, pd.DataFrame(results)], axis=1)


def _unit_columns(
    model: AdditiveModel, engine: Engine, rows: DeviceRows, features: FeatureSet
) -> dict[str, Array]:
    part = model.encoder.layout.part(model.terms.network, [features])
    groups = np.arange(part.n_units), np.full(part.n_columns, part.n_units)
    outputs = engine.group_outputs(part, rows, *groups, part.n_units + 1)
    names = [f"unit {i + 1}" for i in range(part.n_units)] + ["line"] * bool(part.slope_mask.any())
    scale = model.encoder.target.scale.spread
    return {
        name: scale * (output - output.mean()) for name, output in zip(names, outputs, strict=False)
    }


def marginal_effect(model: AdditiveModel, name: str, table: Table) -> pd.DataFrame:
    engine, encoder = make_engine("cpu", 1), model.encoder
    place = encoder.names.index(find_name(name, encoder.names))
    feature = encoder.features[place]
    if not any(feature.name in term.features for term in model.described):
        raise InputError(f"the model does not use {feature.name!r}")
    x = encoder.encode(table.take(fair_sample(table.n_rows, MARGINAL_ROWS)))
    network = replace(model.terms.network, b2=0.0)
    as_they_are = engine.predict(network, engine.load(x)).mean()
    centers = model.profile.axes[place].centers
    points = _curve_points(model, place, MARGINAL_POINTS) if feature.number else centers
    values, effects = feature.values_at(points), []
    for encoded in np.transpose(feature.encode(values)):
        x[:, encoder.layout.feature_of == place] = encoded
        effects.append(engine.predict(network, engine.load(x)).mean() - as_they_are)
    effect = pd.Series(effects, name="effect") * encoder.target.scale.spread
    return pd.concat([values.rename(feature.name), effect], axis=1)
