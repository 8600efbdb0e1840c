"""Builds a model from JSON. A checksum stops accidents; these checks stop the rest, and come before
any array whose size the file does not itself spell out."""

import math
import types
import typing
from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np

from prada_fast.data.features.categories import CategoryFeature
from prada_fast.data.features.dates import CYCLE_DAYS, DateFeature
from prada_fast.data.features.encoder import Encoder
from prada_fast.data.features.layout import Layout
from prada_fast.data.features.learning import MAX_FLAGS
from prada_fast.data.features.numbers import NumberFeature
from prada_fast.data.features.scale import Scale
from prada_fast.data.limits import MAX_FEATURES, MAX_UNITS, MAX_WEIGHTS, check_limit
from prada_fast.interpret.additive import AdditiveModel, Size
from prada_fast.interpret.evaluation import Evaluation
from prada_fast.interpret.profile import MAX_DISTINCT, Axis, Profile
from prada_fast.interpret.purification import Terms, Transfer
from prada_fast.interpret.shared_pairs import PairTransfer
from prada_fast.network import Array, Network
from prada_fast.storage.kinds import FEATURES, SCHEDULES
from prada_fast.training.problem import HistoryRow

Json = dict[str, Any]
MAX_FLOAT32 = float(np.finfo(np.float32).max)


def _require(condition: object, problem: str) -> None:
    if not condition:
        raise ValueError(problem)


def _typed(value: Any, kind: Any) -> Any:
    """Check a JSON value against an annotation, and build the dataclasses in it."""
    if isinstance(kind, types.UnionType):  # always `something | None`
        return None if value is None else _typed(value, typing.get_args(kind)[0])
    if typing.get_origin(kind) is list:
        return [_typed(item, typing.get_args(kind)[0]) for item in _typed(value, list)]
    if is_dataclass(kind) and isinstance(kind, type):
        hints = typing.get_type_hints(kind)
        built = kind(
            **{field.name: _typed(value[field.name], hints[field.name]) for field in fields(kind)}
        )
        _check_built(built)
        return built
    if kind is float:
        _require(type(value) in (int, float) and math.isfinite(value), "expected a finite number")
        return float(value)
    _require(type(value) is kind, f"expected {kind.__name__}, not {type(value).__name__}")
    return value


def _check_built(item: Any) -> None:
    if isinstance(item, Scale):
        _require(item.spread > 0, "a spread must be positive")
    if isinstance(item, NumberFeature):
        _require(
            item.low < item.high or (item.low == item.high and not item.warp), "a range is reversed"
        )
    if isinstance(item, DateFeature):
        time, *cycles = item.parts
        plain = all(c.name in CYCLE_DAYS and len(c.roles) == 1 for c in cycles)
        _require(time.name == "day" and plain, "a date has an unknown part")
    if isinstance(item, CategoryFeature):
        check_limit("levels with flags", len(item.levels), MAX_FLAGS)
    for name in ("shares", "scores", "offsets"):
        _require(
            not hasattr(item, name) or len(getattr(item, name)) == len(item.levels),
            f"{name} do not match the levels",
        )
    if isinstance(item, Evaluation):
        shape = len(item.prediction_edges) - 1, len(item.residual_edges) - 1
        _require(np.shape(item.counts) == shape, "the residuals' counts do not match their edges")


def _floats(values: Any, length: int | None = None) -> Array:
    array = np.array(_typed(values, list[float]), float)
    _require(length in (None, len(array)), "a list has the wrong length")
    return array


def _weights(values: Any, length: int | None = None) -> Array:
    array = _floats(values, length)
    _require((np.abs(array) <= MAX_FLOAT32).all(), "a weight is too large")
    return array.astype(np.float32)


def _index(value: Any, limit: int) -> int:
    _require(0 <= _typed(value, int) < limit, "an index is out of range")
    return value


def model_from(body: Json) -> tuple[AdditiveModel, Json]:
    check_limit("features", len(body["features"]), MAX_FEATURES)
    features = [_typed(entry, FEATURES[entry["kind"]]) for entry in body["features"]]
    target = body["target"]
    encoder = Encoder(
        features,
        _typed(body["named"], bool),
        _typed(target["name"], str),
        _typed(target, Scale),
        _typed(body["na_values"], list[str]),
        _typed(body["headerless_widths"], list[int]),
    )
    _require(len(set(encoder.names)) == len(features) > 0, "the features' names are not distinct")
    layout = encoder.layout
    holders = [holder for entry in body["sizes"] for holder in (entry, *entry["pair_transfers"])]
    units = [len(holder["network"]["units"]) for holder in holders]
    check_limit("units", max(units), 2 * MAX_UNITS)
    check_limit("weights", layout.n_columns * (sum(units) + len(units)), 2 * MAX_WEIGHTS)
    knots = {
        _index(entry["column"], layout.n_columns): _floats(entry["at"]) for entry in body["knots"]
    }
    sizes = [_size(entry, layout, knots) for entry in body["sizes"]]
    history = [
        HistoryRow(*map(_typed, entry, HistoryRow.__annotations__.values()))
        for entry in body["history"]
    ]
    model = AdditiveModel(
        encoder,
        sizes,
        _index(body["chosen"], len(sizes)),
        knots,
        _profile(body, encoder, sizes),
        _network({**body["baseline"], "units": []}, layout.n_columns),
        _typed(body["evaluation"], Evaluation | None),
        _typed(body["n_rows"], int),
        history,
        _typed(body["lam"], float | None),
    )
    return model, {**body["settings"], "schedule": _schedule(body["settings"]["schedule"])}


def _schedule(entry: str | Json) -> Any:
    if isinstance(entry, str):
        return entry
    settings: Json = {name: tuple(v) if isinstance(v, list) else v for name, v in entry.items()}
    return SCHEDULES[settings.pop("kind")](**settings)


def _network(entry: Json, n_columns: int) -> Network:
    def spread_out(columns: list[int], values: list[float]) -> Array:
        dense = np.zeros(n_columns, np.float32)
        dense[[_index(column, n_columns) for column in columns]] = _weights(values, len(columns))
        return dense

    units, lines = _typed(entry["units"], list), entry["lines"]
    w1 = np.reshape(
        [spread_out(unit["columns"], unit["w1"]) for unit in units], (len(units), n_columns)
    ).T
    _require(w1.any(axis=0).all(), "a unit has no input")
    b1, w2 = (_weights([unit[name] for unit in units]) for name in ("b1", "w2"))
    return Network.of(
        w1, b1, w2, _weights([entry["b2"]])[0], spread_out(lines["columns"], lines["slopes"])
    )


def _size(entry: Json, layout: Layout, knots: dict[int, Array]) -> Size:
    network = _network(entry["network"], layout.n_columns)
    components = layout.components(network)
    terms = Terms(
        network, _floats(entry["raw_means"], len(components)), [], [], _floats(entry["variances"])
    )
    for moved in entry["pair_transfers"]:
        part = _network(moved["network"], layout.n_columns)
        _require(
            [len(features) for features in layout.components(part)] == [2], "a pair is not one"
        )
        terms.pair_transfers.append(PairTransfer(_index(moved["component"], len(components)), part))
    sets = terms.feature_sets(layout)
    for moved in entry["transfers"]:
        place, column = _index(moved["term"], len(sets)), _index(moved["column"], layout.n_columns)
        _require(
            (layout.feature_of[column],) in sets and len(knots[column]), "a transfer is misplaced"
        )
        terms.transfers.append(
            Transfer(place, column, _weights(moved["values"], len(knots[column])))
        )
    _require(
        len(terms.variances) == len(sets) and (terms.variances >= 0).all(),
        "the variances are wrong",
    )
    return Size(
        terms, _typed(entry["training_mse"], float), _typed(entry["held_mse"], float | None)
    )


def _profile(body: Json, encoder: Encoder, sizes: list[Size]) -> Profile:
    profile = Profile({}, {})
    for entry in body["axes"]:
        place, centers = _index(entry["feature"], len(encoder.features)), _floats(entry["centers"])
        _require(0 < len(centers) <= MAX_DISTINCT, "an axis has too many cells, or none")
        shares = _floats(entry["shares"], len(centers))
        profile.axes[place] = Axis(centers, shares, _typed(entry["discrete"], bool))
    for entry in body["occupied"]:
        features = tuple(_typed(entry["features"], list[int]))
        shape = profile.shape(features, encoder)
        bits = np.unpackbits(np.frombuffer(bytes.fromhex(entry["bits"]), np.uint8))
        profile.occupied[features] = bits[: math.prod(shape)].reshape(shape).astype(bool)
    for features in {c for size in sizes for c in size.terms.feature_sets(encoder.layout)}:
        known = features in profile.occupied if len(features) > 1 else features[0] in profile.axes
        _require(known, "a component has no profile")
    return profile
