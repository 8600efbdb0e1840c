"""A network in training, with its optimiser's state."""

from copy import copy
from dataclasses import dataclass
from enum import IntEnum
from typing import Self

import numpy as np

from prada_fast._native import LoadedRows
from prada_fast.engine.packing import NativeJob, pack
from prada_fast.network import Array, Network


class Rule(IntEnum):
    ADAM = 0  # with the L1 subgradient
    PROXIMAL_GRADIENT = 1
    PROXIMAL_ADAM = 2


@dataclass(frozen=True)
class Optimizer:
    """With a `final_rate`, the rate falls to it along half a cosine of `horizon` steps."""

    rule: Rule
    batch_size: int
    rate: float
    final_rate: float | None = None
    horizon: int = 0
    beta1: float = 0.9
    beta2: float = 0.999
    epsilon: float = 1e-8
    rough_tanh: bool = False  # allows an absolute error of 6e-5, for speed


class Run:
    """Starts with fresh moments. `penalty` holds an L1 weight for each of `network.vector()`."""

    def __init__(
        self, network: Network, rows: LoadedRows, optimizer: Optimizer, penalty: Array | None = None
    ) -> None:
        self._start = network
        self._net = pack(network)
        self.rows = rows
        self._optimizer = optimizer
        self._m, self._v, none = np.zeros((3, len(self._net.theta)), np.float32)
        self._penalty = none if penalty is None else penalty.astype(np.float32)
        self.steps_done = 0
        self.loss = np.nan  # the mean over the rows that the last call of `Engine.train` visited

    @property
    def batch_size(self) -> int:
        return self._optimizer.batch_size

    def detached(self) -> Self:
        """Return it without its rows, so that it can be sent to another process."""
        other = copy(self)
        del other.rows
        return other

    @property
    def network(self) -> Network:
        return self._start.with_vector(self._net.theta)

    @property
    def state(self) -> tuple[Array, Array, Array, int, float]:
        return self._net.theta, self._m, self._v, self.steps_done, self.loss

    @state.setter
    def state(self, state: tuple[Array, Array, Array, int, float]) -> None:
        self._net.theta[:], self._m[:], self._v[:], self.steps_done, self.loss = state

    @property
    def objective(self) -> float:
        return self.loss + float(np.sum(self._penalty * np.abs(self._net.theta), dtype=float))

    @property
    def is_finite(self) -> bool:
        # An overflowed second moment would freeze its weight without making it NaN.
        return all(np.isfinite(values).all() for values in (self.loss, self._net.theta, self._v))

    def next_job(self, steps: int) -> NativeJob:
        optimizer = self._optimizer
        return NativeJob(
            self.rows,
            self._net,
            self._penalty,
            self._m,
            self._v,
            first=self.steps_done,
            count=steps,
            rule=int(optimizer.rule),
            batch=optimizer.batch_size,
            horizon=optimizer.horizon,
            rate=optimizer.rate,
            final_rate=optimizer.rate if optimizer.final_rate is None else optimizer.final_rate,
            beta1=optimizer.beta1,
            beta2=optimizer.beta2,
            epsilon=optimizer.epsilon,
            rough_tanh=int(optimizer.rough_tanh),
        )
