"""All the rows, wherever they are, as something to sum over."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any, NamedTuple, Self

import numpy as np

from prada_fast.data.streaming.store import EncodedRows
from prada_fast.engine.cluster import Cluster
from prada_fast.engine.interface import DeviceRows, Engine
from prada_fast.engine.local_rows import LocalRows, Pass, View
from prada_fast.errors import InputError
from prada_fast.network import Array, Network


class Helpers(NamedTuple):
    """Ranks that hold none of the rows, and take whole fits."""

    cluster: Cluster
    own: LocalRows


@dataclass(frozen=True, eq=False)
class RowStream:
    """Means are over the rows, as in `Engine`."""

    shard: LocalRows
    cluster: Cluster
    n_rows: int
    view: View
    # Runs a pass, or recalls its result from a checkpoint.
    remember: Callable[[str, Callable[[], Any]], Any] = lambda name, work: work()

    @classmethod
    def over(cls, engine: Engine, chunk: EncodedRows) -> Self:
        shard = LocalRows(engine)
        shard.hold(chunk)
        return cls(shard, Cluster(), len(chunk.y), View(engine.loss))

    def seen_with(self, **changes: Any) -> Self:
        """Change the view."""
        return replace(self, view=self.view._replace(**changes))

    def total(self, function: Pass, shape: tuple[int, ...], *arguments: Any) -> Array:
        request = self.shard, "total", function, shape, self.view, arguments
        return self.remember(function.__name__, lambda: self.cluster.sum(*request))

    def each(self, function: Pass, *arguments: Any) -> list[Any]:
        request = self.shard, "each", function, self.view, arguments
        return self.remember(function.__name__, lambda: [*chain(*self.cluster.gather(*request))])

    def over_chunks(self, function: Callable[..., Array], *arguments: Any) -> Array:
        """As `total`, for a function of (engine, each chunk's rows, *arguments)."""
        return self.cluster.sum(self.shard, "over_chunks", function, self.view, arguments)

    def mixed(self, seed: int) -> Iterator[DeviceRows]:
        """Yield chunks that are each a fair sample, for training in small batches."""
        if self.cluster.size > 1:
            raise InputError(
                "these rows were shared between ranks for the auto schedule; read them again"
            )
        return self.shard.mixed(seed, self.view)

    def loss_function(self, network: Network) -> Callable[[Array], tuple[float, Array]]:
        def loss_at(theta: Array) -> tuple[float, Array]:
            deviance, (gradient,) = self.deviance_and_gradients([network.with_vector(theta)])
            return deviance, gradient

        return loss_at

    def deviance_and_gradients(self, networks: Sequence[Network]) -> tuple[float, list[Array]]:
        ends = np.cumsum([network.n_parameters for network in networks])
        sums = self.total(_gradient, (int(ends[-1]) + 1,), networks) / self.n_rows
        return float(sums[-1]), np.split(sums, ends)[:-1]

    def intercept_steps(self, networks: Sequence[Network]) -> Array:
        """Return a Newton step for each output's intercept, cut so that together they are sure."""
        slope, mass = self.total(_intercept_sums, (2, len(networks)), networks)
        return np.clip(slope / mass, -1, 1) / min(len(networks), 2)


def _gradient(
    engine: Engine, rows: DeviceRows, chunk: EncodedRows, networks: Sequence[Network]
) -> Array:
    deviance, gradients = engine.deviance_and_gradients(networks, rows)
    return np.concatenate([*gradients, [deviance]]) * len(rows)


def _intercept_sums(
    engine: Engine, rows: DeviceRows, chunk: EncodedRows, networks: Sequence[Network]
) -> Array:
    scores, loss = engine.scores(networks, rows), engine.loss
    parts = np.array([-loss.gradient(rows.target, scores), loss.curvature(rows.target, scores)])
    return np.sum(parts * (1 if rows.weight is None else rows.weight), axis=-1)
