"""Where the training rows lie, between memory and the file's schema."""

import math

import numpy as np

from prada_fast.data.features.coordinates import coordinates
from prada_fast.data.features.encoder import Encoder
from prada_fast.interpret.axis import Axis
from prada_fast.interpret.places import Places
from prada_fast.interpret.profile import Profile
from prada_fast.network import Array
from prada_fast.storage import schema
from prada_fast.storage.encoder_schema import require


def axes_to_schema(profile: Profile) -> list[schema.Axis]:
    return [
        schema.Axis(
            feature=feature,
            centers=axis.centers.astype(float).tolist(),
            shares=axis.shares.tolist(),
            discrete=axis.discrete,
            has_missing=axis.has_missing,
            sliced=axis.sliced,
            is_whole=axis.is_whole,
            common=axis.common.tolist(),
            codes=axis.codes.tolist(),
            quantiles=axis.quantiles.tolist(),
            points=axis.points.astype("<f8").tobytes(),
        )
        for feature, axis in profile.axes.items()
    ]


def occupied_to_schema(profile: Profile) -> list[schema.Occupied]:
    return [
        schema.Occupied(list(features), np.packbits(cells).tobytes().hex())
        for features, cells in profile.occupied.items()
    ]


def sites_to_schema(profile: Profile) -> list[schema.Sites]:
    pairs = profile.sites.items()
    return [schema.Sites((a, b), places.astype("<f8").tobytes()) for (a, b), places in pairs]


def places_to_schema(profile: Profile) -> schema.Places | None:
    if (places := profile.places) is None:
        return None
    return schema.Places(places.features, places.points.astype("<f8").tobytes())


def _places(saved: schema.Places, encoder: Encoder) -> Places:
    pairs, width = [list(own[:2]) for own in coordinates(encoder.features)], len(saved.features)
    is_known = saved.features[:2] in pairs and max(saved.features) < len(encoder.features)
    require(is_known, "an index is out of range")
    points = np.frombuffer(saved.points, "<f8").astype(float)
    require(len(points) > 0 == len(points) % width, "a list has the wrong length")
    points = points.reshape(-1, width)
    require(np.isfinite(points[:, :2]).all(), "a point is not finite")
    return Places(saved.features, points)


def profile_from_schema(file: schema.Model, encoder: Encoder) -> Profile:
    profile = Profile({}, {}, places=_places(file.places, encoder) if file.places else None)
    for saved in file.axes:
        require(saved.feature < len(encoder.features), "an index is out of range")
        has_number = encoder.features[saved.feature].number is not None
        require(
            has_number or not (saved.has_missing or saved.codes), "a level is taken for a number"
        )
        profile.axes[saved.feature] = _axis(saved)
    for entry in file.occupied:
        shape = profile.shape(features := tuple(entry.features), encoder)
        bits = np.unpackbits(np.frombuffer(bytes.fromhex(entry.bits), np.uint8))
        profile.occupied[features] = bits[: math.prod(shape)].reshape(shape).astype(bool)
    for sites in file.sites:
        require(set(sites.features) <= profile.axes.keys(), "an index is out of range")
        profile.sites[sites.features] = _finite(sites.places).reshape(-1, 2)
    return profile


def _axis(saved: schema.Axis) -> Axis:
    require(len(saved.shares) == len(saved.centers), "a list has the wrong length")
    cells = len(saved.centers) + saved.has_missing
    require(max(saved.sliced, default=0) < cells >= len(saved.sliced), "an index is out of range")
    require(not set(saved.centers) <= set(saved.codes), "an axis has only codes")
    return Axis(
        centers=np.array(saved.centers, float),
        shares=np.array(saved.shares, float),
        discrete=saved.discrete,
        has_missing=saved.has_missing,
        sliced=saved.sliced,
        is_whole=saved.is_whole,
        common=np.array(saved.common, float),
        codes=np.array(saved.codes, float),
        quantiles=np.array(saved.quantiles, float),
        points=_finite(saved.points),
    )


def _finite(data: bytes) -> Array:
    values = np.frombuffer(data, "<f8").astype(float)
    require(np.isfinite(values).all(), "a point is not finite")
    return values
