"""The features' distributions in training, between memory and the file's schema."""

import numpy as np

from prada_fast.data.features.encoder import Encoder
from prada_fast.interpret.checking.bins import has_levels
from prada_fast.interpret.checking.distributions import Distribution, Distributions
from prada_fast.storage import schema
from prada_fast.storage.encoder_schema import require
from prada_fast.storage.networks import as_bytes, from_bytes


def distributions_to_schema(known: Distributions) -> schema.Distributions:
    features = [
        schema.Distribution(place, own.edges.tolist(), as_bytes(own.shares), own.noise, own.freedom)
        for place, own in known.by_feature.items()
    ]
    return schema.Distributions(features, known.n_folds)


def distributions_from_schema(saved: schema.Distributions, encoder: Encoder) -> Distributions:
    found = {}
    for own in saved.features:
        require(own.feature < len(encoder.features), "an index is out of range")
        feature, edges = encoder.features[own.feature], np.array(own.edges, float)
        require(feature.parameter not in ("groups", "ar_start"), "a distribution is misplaced")
        if has_levels(feature):
            length = len(feature.grid(0)) + 1
        else:
            require(len(edges) > 1 and (np.diff(edges) >= 0).all(), "edges are out of order")
            length = len(edges) + 2
        shares = from_bytes(own.shares, length).astype(float)
        require(shares.min() >= 0 < shares.sum(), "a share is negative")
        found[own.feature] = Distribution(edges, shares, own.noise, own.freedom)
    return Distributions(found, saved.n_folds)
