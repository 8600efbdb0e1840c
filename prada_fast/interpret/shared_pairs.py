"""Moves a pair's effect out of the larger interactions that share the pair.

Otherwise f(a, b, c) and f(a, b, d) can each carry a huge function of a and b, with opposite signs.
"""

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from itertools import combinations
from typing import NamedTuple

import numpy as np

from prada_fast.data.features.layout import FeatureSet, Layout
from prada_fast.engine import DeviceRows, Engine
from prada_fast.network import Array, Network

RIDGE = 1e-3  # of each candidate's variance
MIN_SHARE = 0.05  # of an interaction's variance: less is not worth another term


class MovedPart(NamedTuple):
    """A function of some of a component's features, with mean zero, taken from it."""

    component: int
    network: Network

    def term(self, layout: Layout) -> FeatureSet:
        return layout.components(self.network)[0]


def shared_pair_parts(
    engine: Engine, rows: DeviceRows, layout: Layout, network: Network, values: Array
) -> Iterator[MovedPart]:
    """`values` are the components' centred outputs. Each is regressed on copies of its own units
    that see only a shared pair, with their other features at the mean."""
    components = layout.components(network)
    counts = Counter(pair for features in components for pair in combinations(features, 2))
    for place, features in enumerate(components):
        pairs = [pair for pair in combinations(features, 2) if counts[pair] > 1]
        if len(features) != 3 or not pairs:
            continue
        part = layout.part(network, [features])
        copies = [
            part.with_mask(part.mask & np.isin(layout.feature_of, pair)[:, None]) for pair in pairs
        ]
        units, unread = np.arange(part.n_units), np.zeros(part.n_columns, int)
        outputs = np.vstack(
            [engine.group_outputs(copy, rows, units, unread, len(units)) for copy in copies]
        )
        means = rows.mean(outputs)
        outputs -= means[:, None]
        weighted = outputs if rows.weight is None else outputs * rows.weight
        gram = weighted @ outputs.T
        ridge = np.diag(RIDGE * gram.diagonal() + 1e-9)
        factors = np.linalg.solve(gram + ridge, weighted @ values[place])
        for number, copy in enumerate(copies):
            own = slice(number * len(units), (number + 1) * len(units))
            variance = rows.mean((factors[own] @ outputs[own]) ** 2)
            if variance > MIN_SHARE * rows.mean(values[place] ** 2):
                w2, b2 = (copy.w2 * factors[own]).astype(np.float32), -factors[own] @ means[own]
                yield MovedPart(place, replace(copy, w2=w2, b2=float(np.float32(b2))))
