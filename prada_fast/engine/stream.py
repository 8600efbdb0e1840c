"""All the rows, wherever they are, as something to sum over."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import chain
from typing import Any, Self

import numpy as np

from prada_fast.data.streaming.store import EncodedRows
from prada_fast.engine.cluster import Cluster
from prada_fast.engine.interface import DeviceRows, Engine
from prada_fast.engine.local_rows import LocalRows, Pass
from prada_fast.network import Array, Network


@dataclass(frozen=True, eq=False)
class RowStream:
    """Means are over the rows, as in `Engine`."""

    shard: LocalRows
    cluster: Cluster
    n_rows: int
    offsets: Array | None = None  # by site: added to the scores
    # Runs a pass, or recalls its result from a checkpoint.
    remember: Callable[[str, Callable[[], Any]], Any] = lambda name, work: work()

    @classmethod
    def over(cls, engine: Engine, chunk: EncodedRows) -> Self:
        shard = LocalRows(engine)
        shard.hold(chunk)
        return cls(shard, Cluster(), len(chunk.y))

    def total(self, function: Pass, shape: tuple[int, ...], *arguments: Any) -> Array:
        request = self.shard, "total", function, shape, self.offsets, arguments
        return self.remember(function.__name__, lambda: self.cluster.sum(*request))

    def each(self, function: Pass, *arguments: Any) -> list[Any]:
        request = self.shard, "each", function, self.offsets, arguments
        return self.remember(function.__name__, lambda: [*chain(*self.cluster.gather(*request))])

    def mixed(self, seed: int) -> Iterator[DeviceRows]:
        """Yield chunks that are each a fair sample, for training in small batches."""
        if self.cluster.size > 1:
            raise ValueError("only the auto schedule runs across machines")
        return self.shard.mixed(seed, self.offsets)

    def loss_function(self, network: Network) -> Callable[[Array], tuple[float, Array]]:
        def loss_at(theta: Array) -> tuple[float, Array]:
            sums = self.total(_gradient, (len(theta) + 1,), network.with_vector(theta))
            return float(sums[-1]) / self.n_rows, sums[:-1] / self.n_rows

        return loss_at

    def normal_equations(self, network: Network) -> Array:
        size = network.n_parameters + 1
        return self.total(_normal_equations, (size, size), network) / self.n_rows


def _gradient(engine: Engine, rows: DeviceRows, chunk: EncodedRows, network: Network) -> Array:
    loss, gradient = engine.loss_and_gradient(network, rows)
    return np.append(gradient, loss) * len(rows)


def _normal_equations(
    engine: Engine, rows: DeviceRows, chunk: EncodedRows, network: Network
) -> Array:
    return engine.normal_equations(network, rows) * len(rows)
