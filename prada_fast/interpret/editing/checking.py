"""What an edited model must keep: its monotone constraints, and on request its mean prediction."""

from collections.abc import Collection, Iterable
from dataclasses import replace

import numpy as np

from prada_fast.data.table import Table
from prada_fast.engine import make_engine
from prada_fast.errors import InputError
from prada_fast.interpret import grids
from prada_fast.interpret.additive import AdditiveModel
from prada_fast.network import Array
from prada_fast.training.shapes.atoms import is_monotone

TRIED_ROWS, TRIED_POINTS = 1000, 200  # of the other features' values, and along the monotone one
LARGEST_EFFECT, LARGEST_LOG_EFFECT = 1e15, 80.0  # its square, or its exp, still fits float32
ROUNDING = 2e-4  # of the link's scale, or of the target's deviation


def check_size(model: AdditiveModel, effects: Array) -> None:
    """Refuse effects, on the network's scale, that would overflow a prediction or a variance."""
    most = LARGEST_LOG_EFFECT if model.loss.link_name == "log" else LARGEST_EFFECT
    if not (largest := float(np.abs(effects).max(initial=0))) <= most:
        spread = model.encoder.target.scale.spread
        raise InputError(
            f"this edit would give an effect of {largest * spread:.3g}, and predictions would "
            f"overflow; it may be at most {most * spread:.3g}"
        )


def check_monotone(model: AdditiveModel, features: Collection[int]) -> None:
    """Where its units do not prove the direction, try it along many combinations of values."""
    encoder, layout, engine = model.encoder, model.encoder.layout, make_engine("cpu", 1)
    for place in (feature for feature in features if encoder.constraints.sign(feature)):
        terms = [own for own in layout.components(model.terms.network) if place in own]
        if is_monotone(network := layout.part(model.terms.network, terms), layout):
            continue
        rng, others = np.random.default_rng(0), {f for own in terms for f in own} - {place}
        x = np.zeros((TRIED_ROWS if others else 1, layout.n_columns), np.float32, order="F")
        for other in sorted(others):
            x += rng.choice(_along(model, other), len(x))
        settings, own = _along(model, place), layout.feature_of == place
        settings = settings[
            (settings[:, own & layout.is_flag] <= 0).all(axis=1) | layout.is_flag[own].all()
        ]
        highest, sign = np.full(len(x), -np.inf), encoder.constraints.sign(place)
        for setting in settings[:: -(-len(settings) // TRIED_POINTS)]:
            x[:, own] = setting[own]
            scores = sign * engine.predict(network, engine.load(x))
            if ((highest := np.maximum(highest, scores)) - scores).max() > ROUNDING:
                raise InputError(
                    f"this edit would break the monotone constraint on {encoder.names[place]!r}: "
                    f"some predictions would {'fall' if sign > 0 else 'rise'} as it grows"
                )


def _along(model: AdditiveModel, place: int) -> Array:
    feature = model.encoder.features[place]
    return grids.encoded(
        model, feature.values_at(grids.curve_points(model, place)).to_frame(feature.name)
    )


def balancing_shift(wanted: Array, scores: Array, floor: float | None) -> Array:
    """Return what to add to scores of shape (1, rows) under the identity link, so that their mean
    prediction is that of `wanted`. No prediction is under the floor."""
    gaps = wanted - scores
    if floor is None or min(wanted.min(), (scores + gaps.mean()).min()) >= floor:
        return np.mean(gaps, axis=1)
    mean, low, high = np.maximum(wanted, floor).mean(), gaps.min(), gaps.max()
    for _ in range(50):
        middle = (low + high) / 2
        is_short = np.maximum(scores + middle, floor).mean() <= mean
        low, high = (middle, high) if is_short else (low, middle)
    return np.array([low])


def with_mean_of(new: AdditiveModel, old: AdditiveModel, rows: Iterable[Table]) -> AdditiveModel:
    """Move the intercept until these rows' mean prediction is the old one, for every class."""
    engine, loss, spread = make_engine("cpu", 1), old.loss, old.encoder.target.scale.spread
    by_batch = [[own.predictor.total_scores(engine, table) for own in (old, new)] for table in rows]
    before, after = np.concatenate([np.zeros((2, loss.n_outputs, 0)), *by_batch], axis=-1)
    if not before.size:
        raise InputError("X has no rows whose mean prediction could be kept")
    if loss.link_name == "identity":
        shifts = balancing_shift(before, after, old.encoder.target.floor)
    else:
        shifts, wanted = np.zeros(len(after)), loss.inverse_link(before).mean(axis=1)
        for _ in range(500):  # iterative scaling, which under a log link is exact at once
            means = loss.inverse_link(after + shifts[:, None]).mean(axis=1)
            steps = np.log(wanted / means)
            steps -= (
                np.log((1 - wanted) / (1 - means)) if loss.is_for_classes and len(after) == 1 else 0
            )
            if np.abs(steps).max() < 1e-10:
                break
            shifts += steps - (len(after) > 1) * steps.mean()
    (size,) = new.sizes
    pairs = zip(size.terms, shifts / spread, strict=True)
    terms = [replace(own, intercept=own.intercept + shift) for own, shift in pairs]
    return replace(new, sizes=[replace(size, terms=terms)])
