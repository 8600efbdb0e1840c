"""From the file's schema to a model in memory.

A checksum stops accidents, and the schema wrong types. These checks stop parts that do not fit
together, and come before any array whose size the file does not itself spell out.
"""

import math
from typing import Any

import msgspec
import numpy as np

from prada_fast.data.features.encoder import Encoder
from prada_fast.data.features.layout import Layout
from prada_fast.data.features.scale import Scale
from prada_fast.data.limits import MAX_FEATURES, MAX_UNITS, MAX_WEIGHTS, check_limit
from prada_fast.interpret.additive import AdditiveModel
from prada_fast.interpret.evaluation import Evaluation
from prada_fast.interpret.profile import Axis, Profile
from prada_fast.interpret.purification import Terms, Transfer
from prada_fast.interpret.shared_pairs import PairTransfer
from prada_fast.losses import SquaredError
from prada_fast.network import Array, Network
from prada_fast.storage import schema
from prada_fast.storage.kinds import FEATURES, SCHEDULES, alike
from prada_fast.storage.schema import require
from prada_fast.training.problem import HistoryRow, Submodel


def from_schema(file: schema.Model) -> tuple[AdditiveModel, dict[str, Any]]:
    check_limit("features", len(file.features), MAX_FEATURES)
    encoder = Encoder(
        features=[alike(feature, FEATURES[type(feature)]) for feature in file.features],
        named=file.named,
        target_name=file.target.name,
        target_scale=Scale(file.target.center, file.target.spread),
        na_values=file.na_values,
        headerless_widths=file.headerless_widths,
    )
    require(len(set(encoder.names)) == len(file.features) > 0, "the names are not distinct")
    layout = encoder.layout
    networks = [moved.network for size in file.sizes for moved in size.pair_transfers]
    networks += [file.baseline, *(size.network for size in file.sizes)]
    units = [len(network.units) for network in networks]
    check_limit("units", max(units), 2 * MAX_UNITS)
    check_limit("weights", layout.n_columns * (sum(units) + len(units)), 2 * MAX_WEIGHTS)
    knots = {_index(entry.column, layout.n_columns): _floats(entry.at) for entry in file.knots}
    all_terms = [_terms(size, layout, knots) for size in file.sizes]
    sizes = zip(all_terms, file.sizes, strict=True)
    model = AdditiveModel(
        encoder=encoder,
        loss=SquaredError(),
        submodels=[Submodel(t.network, size.training_mse, size.held_mse) for t, size in sizes],
        submodel_terms=all_terms,
        chosen=_index(file.chosen, len(all_terms)),
        knots=knots,
        profile=_profile(file, encoder, all_terms),
        baseline=_network(file.baseline, layout.n_columns),
        evaluation=alike(file.evaluation, Evaluation | None),
        n_rows=file.n_rows,
        history=[HistoryRow(*row) for row in file.history],
        lam=file.lam,
    )
    return model, {**file.settings, "schedule": _schedule(file.settings["schedule"])}


def _floats(values: list[float], length: int | None = None, dtype: type = float) -> Array:
    require(length in (None, len(values)), "a list has the wrong length")
    return np.array(values, dtype)


def _index(value: int, limit: int) -> int:
    require(value < limit, "an index is out of range")
    return value


def _schedule(entry: object) -> Any:
    if isinstance(entry, str):
        return entry
    settings = msgspec.convert(entry, dict[str, Any])
    kind = SCHEDULES[settings.pop("kind")]
    return kind(**{name: tuple(v) if isinstance(v, list) else v for name, v in settings.items()})


def _network(entry: schema.Network, n_columns: int) -> Network:
    def spread_out(columns: list[int], values: list[float]) -> Array:
        dense = np.zeros(n_columns, np.float32)
        dense[[_index(column, n_columns) for column in columns]] = _floats(values, len(columns))
        return dense

    units, slopes = entry.units, spread_out(entry.lines.columns, entry.lines.slopes)
    w1 = np.reshape([spread_out(u.columns, u.w1) for u in units], (len(units), n_columns)).T
    require(w1.any(axis=0).all(), "a unit has no input")
    return Network.of(w1, [u.b1 for u in units], [u.w2 for u in units], entry.b2, slopes)


def _terms(size: schema.Size, layout: Layout, knots: dict[int, Array]) -> Terms:
    network = _network(size.network, layout.n_columns)
    count = len(layout.components(network))
    terms = Terms(network, _floats(size.raw_means, count), [], [], _floats(size.variances))
    for pair in size.pair_transfers:
        part = _network(pair.network, layout.n_columns)
        require(list(map(len, layout.components(part))) == [2], "a pair is not one")
        terms.pair_transfers.append(PairTransfer(_index(pair.component, count), part))
    sets = terms.feature_sets(layout)
    for moved in size.transfers:
        column = moved.column
        require(column in knots and (layout.feature_of[column],) in sets, "a transfer is misplaced")
        values = _floats(moved.values, len(knots[column]), np.float32)
        terms.transfers.append(Transfer(_index(moved.term, len(sets)), column, values))
    require(len(terms.variances) == len(sets), "the variances are wrong")
    return terms


def _profile(file: schema.Model, encoder: Encoder, all_terms: list[Terms]) -> Profile:
    profile = Profile({}, {})
    for axis in file.axes:
        cells = _floats(axis.centers), _floats(axis.shares, len(axis.centers))
        profile.axes[_index(axis.feature, len(encoder.features))] = Axis(*cells, axis.discrete)
    for entry in file.occupied:
        shape = profile.shape(features := tuple(entry.features), encoder)
        bits = np.unpackbits(np.frombuffer(bytes.fromhex(entry.bits), np.uint8))
        profile.occupied[features] = bits[: math.prod(shape)].reshape(shape).astype(bool)
    for features in {c for terms in all_terms for c in terms.feature_sets(encoder.layout)}:
        known = features in profile.occupied if len(features) > 1 else features[0] in profile.axes
        require(known, "a component has no profile")
    return profile
