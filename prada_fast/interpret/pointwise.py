"""Terms at any points, for pictures that are finer than the tables or that add several terms."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from prada_fast.interpret import grids, tables
from prada_fast.interpret.additive import AdditiveModel
from prada_fast.network import Array

Points = Mapping[int, Array]  # by feature, in shapes that broadcast


def effect_at(model: AdditiveModel, terms: Sequence[int], points: Points, purify: bool) -> Array:
    """Return the sum of these terms."""
    spread, features = np.broadcast_arrays(*points.values()), model.encoder.features
    pairs = zip(points, spread, strict=True)
    grid = pd.DataFrame({features[f].name: features[f].values_at(p.ravel()) for f, p in pairs})
    effect = tables.summed_terms(model, terms, grids.encoded(model, grid), purify)
    return effect.reshape(spread[0].shape)


def cells_at(model: AdditiveModel, place: int, points: Array) -> Array:
    feature = model.encoder.features[place]
    cells = model.profile.axes[place].cells_of(feature, feature.values_at(points.ravel()))
    return cells.reshape(points.shape)


def has_data_at(model: AdditiveModel, term: int, points: Points) -> Array:
    """Return whether an interaction has training rows near each point. What is in no cell or
    slice has them wherever any other has."""
    profile, features = model.profile, model.structure.terms[term].features
    order, occupied = profile.plotted_order(features)[:3], profile.occupied[features]
    cells = [cells_at(model, place, points[place]) for place in order]
    if len(order) == 3:
        cells[2] = profile.axes[order[2]].slice_of_cell(model.encoder.features[order[2]])[cells[2]]
    for side in range(occupied.ndim):
        occupied = np.concatenate([occupied, occupied.any(axis=side, keepdims=True)], axis=side)
    return occupied[tuple(cells)]


def levels_in_order(model: AdditiveModel, place: int) -> Array:
    """Return a category's points: in their own order, or from the largest main effect down."""
    feature = model.encoder.features[place]
    points = feature.grid(0)
    if feature.keeps_order:
        return points
    effect = tables.main_effect(model, feature.values_at(points).to_frame(feature.name))
    return points[np.argsort(-effect, kind="stable")]
