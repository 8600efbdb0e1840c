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
from prada_fast.interpret.cancelling import CancellingGroup, JointEffect
from prada_fast.interpret.evaluation import Evaluation
from prada_fast.interpret.profile import Axis, Profile
from prada_fast.interpret.purification import Terms, Transfer
from prada_fast.interpret.shared_pairs import MovedPart
from prada_fast.losses import SquaredError
from prada_fast.network import Array
from prada_fast.storage import schema
from prada_fast.storage.kinds import FEATURES, SCHEDULES, alike
from prada_fast.storage.networks import NetworkReader, from_bytes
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
    networks = [moved.network for size in file.sizes for moved in size.parts]
    networks += [file.baseline, *(size.network for size in file.sizes)]
    units = [sum(count for _, count in network.units) for network in networks]
    check_limit("units", max(units), 2 * MAX_UNITS)
    check_limit("weights", layout.n_columns * (sum(units) + len(units)), 2 * MAX_WEIGHTS)
    knots = {_index(entry.column, layout.n_columns): _floats(entry.at) for entry in file.knots}
    reader = NetworkReader(file.units, layout.n_columns)
    all_terms = [_terms(size, reader, layout, knots) for size in file.sizes]
    sizes, profile = (
        list(zip(all_terms, file.sizes, strict=True)),
        _profile(file, encoder, all_terms),
    )
    for terms, size in sizes:
        terms.cancelling.extend(_group(entry, terms, profile) for entry in size.cancelling)
    model = AdditiveModel(
        encoder=encoder,
        loss=SquaredError(),
        submodels=[Submodel(t.network, size.training_mse, size.held_mse) for t, size in sizes],
        submodel_terms=all_terms,
        chosen=_index(file.chosen, len(all_terms)),
        knots=knots,
        profile=profile,
        baseline=reader.read(file.baseline),
        evaluation=alike(file.evaluation, Evaluation | None),
        n_rows=file.n_rows,
        history=[HistoryRow(*row) for row in file.history],
        lam=file.lam,
    )
    return model, {**file.settings, "schedule": _schedule(file.settings["schedule"])}


def _floats(values: list[float], length: int | None = None) -> Array:
    require(length in (None, len(values)), "a list has the wrong length")
    return np.array(values, float)


def _index(value: int, limit: int) -> int:
    require(value < limit, "an index is out of range")
    return value


def _schedule(entry: object) -> Any:
    if isinstance(entry, str):
        return entry
    settings = msgspec.convert(entry, dict[str, Any])
    kind = SCHEDULES[settings.pop("kind")]
    return kind(**{name: tuple(v) if isinstance(v, list) else v for name, v in settings.items()})


def _terms(
    size: schema.Size, reader: NetworkReader, layout: Layout, knots: dict[int, Array]
) -> Terms:
    network = reader.read(size.network)
    components = layout.components(network)
    terms = Terms(
        network, _floats(size.raw_means, len(components)), [], [], _floats(size.variances)
    )
    for entry in size.parts:
        (features,) = layout.components(part := reader.read(entry.network))
        require(set(features) < set(components[entry.component]), "a part is misplaced")
        terms.parts.append(MovedPart(entry.component, part))
    sets = terms.feature_sets(layout)
    for moved in size.transfers:
        column = moved.column
        require(column in knots and (layout.feature_of[column],) in sets, "a transfer is misplaced")
        values = from_bytes(moved.values, len(knots[column]))
        terms.transfers.append(Transfer(_index(moved.term, len(sets)), column, values))
    require(len(terms.variances) == len(sets), "the variances are wrong")
    return terms


def _group(entry: schema.CancellingGroup, terms: Terms, profile: Profile) -> CancellingGroup:
    places, joint = tuple(_index(term, len(terms.variances)) for term in entry.terms), None
    if saved := entry.joint:
        shape = [len(profile.axes[feature].centers) for feature in saved.features]
        means = from_bytes(saved.means, math.prod(shape), allow_nan=True).reshape(shape)
        require(all(feature in profile.axes for feature, _ in saved.slopes), "a slope is misplaced")
        joint = JointEffect(saved.features, means, dict(saved.slopes))
    return CancellingGroup(places, entry.variance, joint)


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
