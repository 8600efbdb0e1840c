"""What a schedule may ask of a device."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from prada_fast._native import Backend, LoadedRows
from prada_fast.engine.packing import PackedNet, pack
from prada_fast.engine.runs import Optimizer, Run
from prada_fast.losses import Loss, SquaredError
from prada_fast.network import Array, Network


@dataclass(frozen=True, eq=False)
class DeviceRows:
    """Encoded float32 rows, loaded on an engine. Training is fastest with `x` in Fortran order."""

    x: Array  # (rows, columns)
    y: Array | None
    weight: Array | None
    loaded: LoadedRows

    def __len__(self) -> int:
        return len(self.x)

    @property
    def target(self) -> Array:
        if self.y is None:
            raise ValueError("these rows have no target")
        return self.y

    def mean(self, values: Array) -> Array:
        """Return the weighted mean over the last axis, which runs over these rows."""
        if self.weight is None:
            return values.mean(axis=-1, dtype=float)
        return (values * self.weight).sum(axis=-1, dtype=float) / self.weight.sum(dtype=float)


class Engine:
    """A back end with a loss. Its objective is the mean of weight × deviance."""

    def __init__(self, backend: Backend, threads: int = 1, loss: Loss | None = None) -> None:
        self._backend, self.loss = backend, loss or SquaredError()
        self.threads = threads  # that work on the host may use

    def with_loss(self, loss: Loss) -> Self:
        return type(self)(self._backend, self.threads, loss)

    def load(
        self,
        x: Array,
        y: Array | None = None,
        weight: Array | None = None,
        offset: Array | None = None,
    ) -> DeviceRows:
        """A fit to these rows has `offset` added to its scores."""
        if y is not None and offset is not None:
            y, weight = self.loss.absorb_offset(y, weight, offset)
        x = x if x.dtype == np.float32 and x.flags.aligned else np.require(x, np.float32, "A")
        y, weight = (None if v is None else _vector(v) for v in (y, weight))
        return DeviceRows(x, y, weight, self._backend.load(x, y, weight, self.loss.name))

    def take(self, rows: DeviceRows, index: Array) -> DeviceRows:
        """Load a copy of some of the rows."""
        y, weight = (None if values is None else values[index] for values in (rows.y, rows.weight))
        return self.load(rows.x.T.take(index, axis=1).T, y, weight)

    def start(
        self, network: Network, rows: DeviceRows, optimizer: Optimizer, penalty: Array | None = None
    ) -> Run:
        return Run(network, rows.loaded, optimizer, penalty)

    def train(self, runs: Sequence[Run], steps: int) -> None:
        """Advance independent runs side by side, each by `steps` batches."""
        losses = self._backend.train([run.next_job(steps) for run in runs])
        for run, loss in zip(runs, losses, strict=True):
            run.steps_done += steps
            run.loss = loss
            if not run.is_finite:
                raise ValueError(
                    "training diverged: the weights are no longer finite. "
                    "Standardise the data or lower the learning rate"
                )

    def loss_function(
        self, network: Network, rows: DeviceRows
    ) -> Callable[[Array], tuple[float, Array]]:
        """Return a function from parameters like `network.vector()` to their loss and gradient."""
        net = pack(network)

        def loss_at(theta: Array) -> tuple[float, Array]:
            net.theta[:] = theta
            sums = self._backend.gradient(rows.loaded, net)
            return float(sums[-1]), sums[:-1]

        return loss_at

    def loss_and_gradient(self, network: Network, rows: DeviceRows) -> tuple[float, Array]:
        return self.loss_function(network, rows)(network.vector())

    def predict(self, network: Network | PackedNet, rows: DeviceRows) -> Array:
        net = pack(network) if isinstance(network, Network) else network
        return self._backend.predict(rows.loaded, net, None, 1)[0]

    def row_deviances(self, network: Network, rows: DeviceRows) -> Array:
        return self.loss.deviance(rows.target, self.predict(network, rows))

    def deviance(self, network: Network, rows: DeviceRows) -> float:
        """Return the weighted mean deviance."""
        return float(rows.mean(self.row_deviances(network, rows)))

    def group_outputs(
        self,
        network: Network,
        rows: DeviceRows,
        unit_group: Array,
        slope_group: Array,
        n_groups: int,
    ) -> Array:
        """Sum units and linear terms by group, into an array of shape (n_groups, rows).

        `unit_group` has an entry for each unit, and `slope_group` one for each column.
        """
        output_of = np.concatenate([unit_group, slope_group[network.slope_mask]]).astype(np.int32)
        return self._backend.predict(rows.loaded, pack(network), output_of, n_groups)

    def input_gradients(self, network: Network, rows: DeviceRows) -> Array:
        """Return df/dx with shape (columns, rows)."""
        return self._backend.input_gradients(rows.loaded, pack(network))

    def normal_equations(self, network: Network, rows: DeviceRows) -> Array:
        """Return A'A / rows for A = root weight * [Jacobian, working residual], without holding A.

        A row's root weight is sqrt(weight * curvature).
        """
        return self._backend.normal_equations(rows.loaded, pack(network))

    def candidate_products(
        self, network: Network, rows: DeviceRows, candidates: Network, pairs: bool
    ) -> tuple[Array, Array]:
        """Return C'A / rows, and C'C / rows or, without `pairs`, only its diagonal.

        C is the root weight times a column for each of the candidates' units, then linear terms.
        """
        nets = pack(network), pack(candidates)
        products = self._backend.candidate_products(rows.loaded, *nets, pairs)
        cross, own = np.split(products, [network.n_parameters + 1], axis=1)
        return cross, own if pairs else own[:, 0]


def _vector(values: Array) -> Array:
    return np.require(values, np.float32, ["C", "A"])
