"""Units' outputs as arrays on the host, for work that is all matrix products."""

from prada_fast import _native
from prada_fast.engine.devices import instruction_set
from prada_fast.engine.packing import pack
from prada_fast.errors import InputError
from prada_fast.network import Array, Network


def write_outputs(network: Network, x: Array, factors: Array, out: Array) -> None:
    """Fill `out` with each unit's tanh and then each linear term's input, times the rows' factors.

    `x` has shape (columns, rows) and `out`, which is contiguous, (outputs, rows). All are float32.
    It takes one thread, and several may call it at once.
    """
    if not out.flags.c_contiguous:
        raise InputError("out must be contiguous")
    _native.weighted_outputs(instruction_set(), x.T, factors, pack(network), out.reshape(-1))
