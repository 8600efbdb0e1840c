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


def pack(network: Network) -> PackedNet:
    link_start = np.zeros(network.n_units + 1, np.int32)
    np.cumsum(network.mask.sum(axis=0), out=link_start[1:])
    link_input = np.nonzero(network.mask.T)[1].astype(np.int32)
    linear_input = np.flatnonzero(network.slope_mask).astype(np.int32)
    return PackedNet(link_start, link_input, linear_input, network.vector())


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
