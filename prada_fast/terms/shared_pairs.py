"""Moves a pair's effect out of the larger interactions that share the pair.

Otherwise f(a, b, c) and f(a, b, d) can each carry a huge function of a and b, with opposite signs.
"""

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from itertools import combinations

import numpy as np

from prada_fast.data.features.layout import Layout
from prada_fast.engine import DeviceRows, Engine
from prada_fast.network import Array
from prada_fast.terms.purification import Ridge, regress
from prada_fast.terms.term import Term, UnitPart
from prada_fast.terms.term_sum import Move

RIDGE = Ridge(1e-3, 1e-9)
MIN_SHARE = 0.05  # of an interaction's variance: less is not worth another term


def shared_pair_moves(
    engine: Engine, rows: DeviceRows, layout: Layout, components: list[Term], values: Array
) -> Iterator[Move]:
    """`values` are the components' centred outputs. Each is regressed on copies of its own units
    that see only a shared pair, with their other features at the mean."""
    counts = Counter(pair for term in components for pair in combinations(term.features, 2))
    for term, whole in zip(components, values, strict=True):
        pairs = [pair for pair in combinations(term.features, 2) if counts[pair] > 1]
        if len(term.features) != 3 or not pairs:
            continue
        own = replace(term.component(layout.n_columns), details=())
        copies = [own.with_mask(own.mask & np.isin(layout.feature_of, p)[:, None]) for p in pairs]
        units, unread = np.arange(own.n_units), np.zeros(own.n_columns, int)
        outputs = [engine.group_outputs(copy, rows, units, unread, len(units)) for copy in copies]
        found = regress(outputs, whole, rows.weight, RIDGE)
        for pair, copy, block, (factors, mean) in zip(pairs, copies, outputs, found, strict=True):
            if rows.mean((factors @ block - mean) ** 2) > MIN_SHARE * rows.mean(whole**2):
                part = copy.with_output_weights(copy.w2 * factors, -float(mean))
                yield term.features, UnitPart(pair, part)
