"""Draws units that growth might add."""

import math
from collections.abc import Sequence

import numpy as np

from prada_fast.data.features.layout import FeatureSet, Layout
from prada_fast.network import Array, Network
from prada_fast.training import choices


def draw_feature_sets(
    layout: Layout, live: Sequence[FeatureSet], max_order: int, count: int, rng: np.random.Generator
) -> list[FeatureSet]:
    """One feature, a live component's features, those plus one, or two features."""
    usable = np.unique(layout.feature_of[layout.for_units])
    in_use = np.isin(usable, [feature for component in live for feature in component])
    # However many idle features there are, the ones in use get half the draws.
    odds = 1 / len(usable) + in_use / max(in_use.sum(), 1)
    extras = rng.choice(usable, (count, 2), p=odds / odds.sum()).tolist()
    live = [term for term in live if np.isin(term, usable).all()]  # others have only lines
    bases = [live[i] for i in rng.integers(len(live), size=count)] if live else [()] * count
    kinds = rng.choice(
        ["single", "component", "wider", "pair"], count, p=choices.DRAWN_SHARES
    ).tolist()
    drawn = []
    for kind, base, (first, second) in zip(kinds, bases, extras, strict=True):
        if kind == "component" and base:
            features = {*base}
        elif kind == "wider":
            features = {*base, first} if len(base) < max_order else {*base}
        else:
            features = {first, second} if kind == "pair" and max_order > 1 else {first}
        drawn.append(tuple(sorted(features)) if layout.allows(features) else base or (first,))
    return drawn


def draw_units(
    layout: Layout,
    feature_sets: Sequence[FeatureSet],
    centres: Array,
    rng: np.random.Generator,
    steepest: float = choices.STEEPEST_RIDGE,
) -> Network:
    """Return a unit on each feature set that crosses zero at the matching row of `centres`."""
    count = len(feature_sets)
    units = np.repeat(np.arange(count), [len(features) for features in feature_sets])
    features = np.concatenate(feature_sets)
    w1 = np.zeros((layout.n_columns, count))
    for feature in np.unique(features):
        own = np.flatnonzero(layout.for_units & (layout.feature_of == feature))
        on = units[features == feature]
        # Of a feature's columns take a number, or the level that the centre's row has.
        preference = rng.random((len(on), len(own)))
        preference += np.where(layout.is_flag[own], centres[np.ix_(on, own)] > 0, 0.9)
        weights = rng.normal(size=len(on)) * np.exp(rng.normal(0, choices.TILT, len(on)))
        w1[own[preference.argmax(axis=1)], on] = weights
        for angle in own[layout.is_angle[own]]:  # a unit may face any way on a circle
            sizes, phases = w1[angle, on] + w1[angle + 1, on], rng.uniform(0, math.tau, len(on))
            w1[angle, on], w1[angle + 1, on] = sizes * np.cos(phases), sizes * np.sin(phases)
    limits = np.where(np.count_nonzero(w1, axis=0) == 1, choices.STEEPEST_STEP, steepest)
    slopes = np.exp(rng.uniform(math.log(choices.FLATTEST_UNIT), np.log(limits)))
    w1 *= slopes / np.maximum(np.linalg.norm(w1, axis=0), 1e-9)
    return _through(w1, centres, rng)


def vary_units(parents: Network, centres: Array, rng: np.random.Generator) -> Network:
    """Return a changed copy of each unit: turned, made steeper or flatter, and shifted."""
    w1 = parents.w1.astype(float)
    lengths = np.linalg.norm(w1, axis=0)
    # Turn about the point of the unit's middle plane that is nearest to the centre's row.
    pivots = centres - ((np.sum(centres * w1.T, axis=1) + parents.b1) / lengths**2 * w1).T
    turns = rng.normal(size=w1.shape) * parents.mask * rng.uniform(0, 0.3, len(lengths))
    return _through((w1 + turns * lengths) * np.exp(rng.normal(0, 0.5, len(lengths))), pivots, rng)


def _through(w1: Array, points: Array, rng: np.random.Generator) -> Network:
    b1 = rng.normal(0, 0.7, len(points)) - np.sum(points * w1.T, axis=1)
    return Network.of(w1, b1, np.zeros(len(b1)), 0.0)
