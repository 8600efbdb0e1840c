"""From the effects that a user gives at some values to a main effect's new network."""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from prada_fast.data.features.base import Feature
from prada_fast.data.features.layout import Role
from prada_fast.engine import make_engine
from prada_fast.errors import InputError
from prada_fast.interpret import grids
from prada_fast.interpret.additive import AdditiveModel
from prada_fast.interpret.editing import imitating
from prada_fast.interpret.editing.checking import check_size
from prada_fast.network import Array, Network
from prada_fast.text import listed
from prada_fast.training.binning import bins_of, level_effects
from prada_fast.training.shapes.atoms import merged

EVEN_POINTS = 1500
GIVEN_WEIGHT = 1000.0  # of a point that the user named, beside one between them
JUMP_GAP = 3e-4  # of the range: how far outside the given values a curve jumps back to the old one
CYCLE_GAP = 0.005  # likewise, on a circle, whose units are blunter
CLOSE = 0.01  # of the curve's size: how near the given effects the new one must come


class Redrawing:
    def __init__(self, model: AdditiveModel, place: int, change: Mapping[Any, Any]) -> None:
        self._model, self._place = model, place
        (self._index,) = model.structure.terms[place].features
        self._feature: Feature = model.encoder.features[self._index]
        if not change:
            raise InputError(
                f"a change that redraws {self._feature.name!r} needs at least one value"
            )
        self._given = grids.known_values(model, self._feature.name, list(change))
        self._effects = np.transpose([self._by_output(effect) for effect in change.values()])
        self._effects /= model.encoder.target.scale.spread
        check_size(model, self._effects)

    def _by_output(self, effect: Any) -> Array:
        """Of many classes only the differences matter, so they are centred."""
        model, name = self._model, self._feature.name
        if model.has_many_classes:
            if isinstance(effect, Mapping | pd.Series):
                effect = [effect.get(label) for label in model.class_values]
            if np.shape(effect) != (len(model.all_terms),):
                raise InputError(f"each effect of {name!r} needs a number for each class")
        values = list(effect) if model.has_many_classes else [effect]
        if not all(isinstance(value, Real) and math.isfinite(value) for value in values):
            raise InputError(
                f"the effects of {name!r} must be finite numbers, but one is {effect!r}"
            )
        return np.array(values, float) - model.has_many_classes * np.mean(values)

    @property
    def where(self) -> str:
        if self._feature.number is None:
            return f"at {listed(['missing' if pd.isna(v) else str(v) for v in self._given])}"
        points = self._feature.points_of(self._given)
        ends = sorted({np.nanmin(points), np.nanmax(points)}) if np.isfinite(points).any() else []
        span = ("from " if ends[1:] else "at ") + " to ".join(map(self._feature.spelled, ends))
        has_missing = bool(np.isnan(points).any())
        return " and ".join([span] * bool(ends) + ["where it is missing"] * has_missing)

    def networks(self) -> list[Network]:
        """Return the whole term, for each output."""
        found = self._levels() if self._feature.number is None else self._curve()
        engine = make_engine("cpu", 1)
        misses = engine.scores(found, engine.load(self._encoded(self._given))) - self._effects
        misses *= self._is_reached
        size = max(np.ptp(self._effects), np.ptp(self._old(self._own_grid())), 1e-3)
        if np.abs(misses).max() > CLOSE * size:
            worst = self._given.tolist()[np.abs(misses).max(axis=0).argmax()]
            raise InputError(
                f"the model cannot give {self._feature.name!r} that effect at {worst!r}: it does "
                "not tell this value from another that has a different effect"
            )
        return found

    def _own_grid(self) -> Array:
        return grids.term_grid(self._model, self._place).x

    def _encoded(self, values: pd.Series) -> Array:
        return grids.encoded(self._model, values.to_frame(self._feature.name))

    def _old(self, x: Array) -> Array:
        engine = make_engine("cpu", 1)
        terms = (own.terms[self._place] for own in self._model.all_terms)
        return np.array([term.values(engine, engine.load(x)) for term in terms], float)

    def _levels(self) -> list[Network]:
        layout, x = self._model.encoder.layout, self._own_grid()
        own, wanted = layout.feature_of == self._index, self._old(x)
        for row, effects in zip(self._encoded(self._given), self._effects.T, strict=True):
            wanted[:, (x == row).all(axis=1)] = effects[:, None]
        if not self._feature.knows_targets:
            lines = replace(Network.constant(layout.n_columns, 0.0), slope_mask=own)
            return imitating.imitation(layout, lines, x, wanted, np.ones(len(x)))
        if not layout.is_level[own].any():
            raise InputError(
                f"this model reads {self._feature.name!r} only by a score; fit it again"
            )
        bins = bins_of(layout, self._index, x)
        assert bins
        by_code = np.repeat(self._old(0 * x[:1]), bins.size, axis=1)
        by_code[:, bins.axis.bins_of(x)] = wanted
        return [level_effects(layout, bins, effects) for effects in by_code]

    def _curve(self) -> list[Network]:
        """Straight between the given values, and as it was outside them."""
        model, feature, number = self._model, self._feature, self._feature.number
        assert number is not None
        given, low, high = feature.points_of(self._given), number.low, number.high
        order = np.flatnonzero(self._is_on_curve(given))
        knots = given[order := order[np.argsort(given[order])]]
        gaps = self._gaps(knots)
        first, last = (knots[0] - gaps[0], knots[-1] + gaps[-1]) if len(knots) else (high, low)
        if period := (high - low) * (Role.COSINE in feature.roles):
            first, last = self._arc(knots, first, last, period)
        else:
            first, last = first if first > low else -np.inf, last if last < high else np.inf
        corners = np.unique(np.clip([*knots, first, last], low, high))

        points = [given[self._is_reached], grids.curve_points(model, self._index)]
        points.append(number.spaced(np.linspace(0, 1, EVEN_POINTS)))
        if feature.n_rising:
            near = imitating.near_corners(corners, self._spans(corners)).clip(*number.bounds)
            points += [near, np.linspace(*number.bounds, 100)]
        at = np.concatenate(points)
        x, is_on_curve = self._encoded(feature.values_at(at)), self._is_on_curve(at)
        along = first + (at - first) % period if period else at.clip(low, high)
        placed = along if period else at
        wanted, inside = self._old(x), (first <= placed) & (placed < last) & is_on_curve
        for line, effects in zip(wanted, self._effects, strict=True) if len(knots) else ():
            line[inside] = np.interp(along[inside], knots, effects[order])
        for row, effects in zip(x, self._effects.T[self._is_reached], strict=False):
            wanted[:, (x == row).all(axis=1)] = effects[:, None]
        # No unit could be as sharp as a jump.
        weight = np.ones(len(at))
        for jump, gap in zip((first, last), gaps[[0, -1]], strict=True) if len(knots) else ():
            distance = (at - jump + period / 2) % period - period / 2 if period else at - jump
            weight[(np.abs(distance) < 0.99 * gap) & (not period or last - first < period)] = 0
        weight[: self._is_reached.sum()] = GIVEN_WEIGHT
        if sign := model.encoder.constraints.sign(self._index):
            self._check_direction(sign, at, wanted[0], is_on_curve)
        atoms = self._atoms(x, corners)
        return imitating.imitation(model.encoder.layout, atoms, x, wanted, weight, keep_signs=True)

    def _arc(self, knots: Array, first: float, last: float, period: float) -> tuple[float, float]:
        """Return the ends of a cycle's redrawn part. Values past the cycle's end go on round."""
        if len(knots) and knots[-1] - knots[0] > period:
            raise InputError(
                f"the values of {self._feature.name!r} must lie within one cycle of {period:g}"
            )
        return (knots[0], knots[0] + 2 * period) if last - first >= period else (first, last)

    def _spans(self, points: Array) -> Array:
        """Return what the range would be if the units' scale were everywhere as it is at each."""
        assert self._feature.number
        even = self._feature.number.spaced(np.linspace(0, 1, EVEN_POINTS))
        return np.interp(points, even, np.gradient(even)) * EVEN_POINTS

    def _gaps(self, knots: Array) -> Array:
        if self._model.profile.axes[self._index].is_whole:
            return np.full(len(knots), 0.5)
        return self._spans(knots) * (JUMP_GAP if self._feature.n_rising else CYCLE_GAP)

    def _is_on_curve(self, points: Array) -> Array:
        assert self._feature.number
        return ~np.isnan(points) & ~self._feature.number.is_code(points)

    @cached_property
    def _is_reached(self) -> Array:
        """By given value. One beyond the training range only aims the line toward it."""
        if (number := self._feature.number) is None or Role.COSINE in self._feature.roles:
            return np.ones(len(self._given), bool)
        points = self._feature.points_of(self._given)
        return ~self._is_on_curve(points) | ((number.low <= points) & (points <= number.high))

    def _check_direction(self, sign: int, points: Array, wanted: Array, is_plain: Array) -> None:
        order = np.flatnonzero(is_plain)[np.argsort(points[is_plain])]
        rising = sign * wanted[order]
        falls = np.maximum.accumulate(rising) - rising
        if falls.max() > CLOSE / 10 * np.ptp(wanted):
            name, at = self._feature.name, self._feature.spelled(points[order[falls.argmax()]])
            raise InputError(
                f"this edit would break the monotone constraint on {name!r}: the curve would "
                f"{'fall' if sign > 0 else 'rise'} before {at}"
            )

    def _atoms(self, x: Array, corners: Array) -> Network:
        """The old term's own units, its flags' lines, and new units."""
        layout, term = self._model.encoder.layout, self._model.structure.terms[self._place]
        own = layout.feature_of == self._index
        flags = replace(Network.constant(layout.n_columns, 0.0), slope_mask=own & layout.is_flag)
        found = [flags, term.component(layout.n_columns)]
        for column in np.flatnonzero(own & layout.for_units & ~layout.is_flag)[:1].tolist():
            if layout.is_angle[column]:
                found.append(imitating.units_around(layout, column))
            else:
                at = self._encoded(self._feature.values_at(corners))[:, column].astype(float)
                ends = float(x[:, column].min()), float(x[:, column].max())
                found.append(imitating.units_along(layout, column, ends, at))
        return merged(found)
