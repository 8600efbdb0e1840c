"""From bundles on the narrow rows to a network on the encoded columns."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from prada_fast.data.features.layout import FLAG_SCALE
from prada_fast.engine.bundles import B1, UNITS, W2, Bundle
from prada_fast.network import Array, Network
from prada_fast.training.auto.growth.inputs import Input


def network_of(bundle: Bundle, inputs: Sequence[Input], n_columns: int) -> Network:
    """`inputs` are those of the bundle's term. Units without an output are left out."""
    b1, w2 = bundle.theta[B1].astype(float), bundle.theta[W2]
    weights = dict(
        zip((link.column for link in bundle.links), bundle.weights_by_link(), strict=True)
    )
    if len(inputs) == 1 and inputs[0].levels:
        return level_effects(inputs[0], np.tanh(weights[inputs[0].code_at] + b1) @ w2, n_columns)
    w1, by_level = np.zeros((n_columns, UNITS)), None
    for own in inputs:
        if not own.levels:
            w1[own.numbers] = np.vstack([weights[c] for c in range(own.start, own.code_at)])
        elif own.flags:
            w1[own.flags], level = _on_flags(own, weights[own.code_at])
            b1 += level
        else:
            by_level = np.full(w1.shape, None) if by_level is None else by_level
            w1[own.code] = 1
            by_level[own.code] = np.fromiter(weights[own.code_at].T.copy(), object)
    return Network.of(w1, b1, w2, 0.0, by_level=by_level).take_units(w2 != 0)


def _on_flags(own: Input, table: Array) -> tuple[Array, Array]:
    """Return the flags' weights and a constant, which together give each code's line."""
    steps = table[1:].astype(float) - table[0]
    return steps / FLAG_SCALE, table[0] + np.array(own.shares) @ steps


def level_effects(own: Input, effects: Array, n_columns: int) -> Network:
    """Return a category's main effect, given for each code: lines in its flags, or one unit."""
    if own.flags:
        slopes = np.zeros(n_columns)
        slopes[own.flags], level = _on_flags(own, effects)
        return Network.of(np.zeros((n_columns, 0)), [], [], float(level), slopes)
    w1, by_level = np.zeros((n_columns, 1)), np.full((n_columns, 1), None)
    steps = effects - effects[0]
    w2 = 2 * np.abs(steps).max() + 1e-20  # tanh is then far from its ends, and can be undone
    w1[own.code], by_level[own.code, 0] = 1, np.arctanh(steps / w2).astype(np.float32)
    return replace(Network.of(w1, [0], [w2], effects[0]), by_level=by_level)
