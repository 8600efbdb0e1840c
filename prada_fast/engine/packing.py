"""The forms in which a network and a run of steps cross into native code (csrc/core/views.h)."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from prada_fast._native import LoadedRows
from prada_fast.network import Array, Network


class PackedNet(NamedTuple):
    link_start: Array
    link_input: Array
    linear_input: Array
    theta: Array
    lookups: tuple[Array, Array, Array] | None = None  # column, start, weights


def pack(network: Network) -> PackedNet:
    link_start = np.zeros(network.n_units + 1, np.int32)
    np.cumsum(network.mask.sum(axis=0), out=link_start[1:])
    link_input = np.nonzero(network.mask.T)[1].astype(np.int32)
    linear_input = np.flatnonzero(network.slope_mask).astype(np.int32)
    packed = PackedNet(link_start, link_input, linear_input, network.vector())
    if not (links := network.level_links()):
        return packed
    columns, units, weights = zip(*links, strict=True)
    places = np.cumsum(network.mask, axis=0)[columns, units] - 1 + link_start[list(units)]
    link_input[places] = network.n_columns + np.arange(len(links))
    starts = np.cumsum([0, *map(len, weights)], dtype=np.int32)
    lookups = np.array(columns, np.int32), starts, np.concatenate(weights, dtype=np.float32)
    return packed._replace(lookups=lookups)


@dataclass
class NativeJob:
    """Steps ``first`` to ``first + count - 1`` of one run. See csrc/core/update.h."""

    rows: LoadedRows
    net: PackedNet
    penalty: Array
    m: Array
    v: Array
    first: int
    count: int
    rule: int
    batch: int
    horizon: int
    rate: float
    final_rate: float
    beta1: float
    beta2: float
    epsilon: float
    rough_tanh: int
