"""Sends each call of device="auto" to the CPU or the GPU, by the work that it holds."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from prada_fast._native import Backend, LoadedRows
from prada_fast.engine.bundles import BundleRun, PackedBundles
from prada_fast.engine.packing import NativeJob, PackedNet
from prada_fast.network import Array

# Fewer rows at once cannot fill a GPU, and fewer multiply-adds cost a core only milliseconds.
LEAST_ROWS, LEAST_WORK = 1 << 14, 1 << 26
ONE_PASS = 16  # times that work, where the rows must cross for this call alone
BUNDLE_COST = 320  # of a row, as so many multiply-adds
CROSSING_COST = 8  # of a byte, likewise
# A bundle in training takes one block of threads, and a GPU runs about a hundred.
LEAST_BLOCKS = 32
# A step's two launches are taken to cost tens of microseconds, which is less than a core needs
# for this many rows times bundles. None of these bounds was measured on a GPU.
LEAST_STEP = 1 << 15


@dataclass(eq=False)
class RoutedRows:
    """Loaded on a back end when a call first goes there."""

    arguments: tuple[Any, ...]
    count: int
    loaded: dict[int, LoadedRows] = field(default_factory=dict)

    def on(self, backend: Backend) -> LoadedRows:
        if id(backend) not in self.loaded:
            self.loaded[id(backend)] = backend.load(*self.arguments)
        return self.loaded[id(backend)]


def _cost(net: PackedNet) -> int:
    """The multiply-adds of one row's forward pass, as in csrc/core/plan.h."""
    lookups = len(net.lookups[0]) if net.lookups else 0
    return len(net.theta) + 10 * len(net.link_start) + 16 * lookups


class RoutedBackend:
    """The choice depends on the call alone, so a fit repeats exactly. `gpu` starts CUDA, and gives
    None if there is no GPU to trust."""

    def __init__(self, cpu: Backend, gpu: Callable[[], Backend | None]) -> None:
        self._cpu, self._gpu = cpu, gpu

    def _chosen(self, rows: int, row_cost: float) -> Backend:
        is_large = rows >= LEAST_ROWS and rows * row_cost >= LEAST_WORK
        return (is_large and self._gpu()) or self._cpu

    def _call(self, name: str, row_cost: float, rows: RoutedRows, *arguments: Any) -> Array:
        backend = self._chosen(rows.count, row_cost)
        return getattr(backend, name)(rows.on(backend), *arguments)

    def room(self) -> int:
        return gpu.room() if (gpu := self._gpu()) else 0

    def load(self, x: Array, *arguments: Any) -> RoutedRows:
        return RoutedRows((x, *arguments), len(x))

    def train(self, jobs: Sequence[NativeJob]) -> list[float]:
        routed: list[Any] = [job.rows for job in jobs]
        batches = sum(min(job.batch, rows.count) for job, rows in zip(jobs, routed, strict=True))
        cost = max((3 * job.count * _cost(job.net) for job in jobs), default=0)
        backend = self._chosen(batches, cost)
        return backend.train(
            [replace(job, rows=rows.on(backend)) for job, rows in zip(jobs, routed, strict=True)]
        )

    def gradient(self, rows: RoutedRows, net: PackedNet) -> Array:
        return self._call("gradient", 3 * _cost(net), rows, net)

    def predict(self, rows: RoutedRows, net: PackedNet, *outputs: Any) -> Array:
        return self._call("predict", _cost(net) / ONE_PASS, rows, net, *outputs)

    def input_gradients(self, rows: RoutedRows, net: PackedNet) -> Array:
        return self._call("input_gradients", 2 * _cost(net) / ONE_PASS, rows, net)

    def normal_equations(self, rows: RoutedRows, net: PackedNet) -> Array:
        return self._call("normal_equations", len(net.theta) ** 2 / 2, rows, net)

    def candidate_products(
        self, rows: RoutedRows, net: PackedNet, candidates: PackedNet, pairs: bool
    ) -> Array:
        cost = len(net.theta) * len(candidates.link_start)
        return self._call("candidate_products", cost, rows, net, candidates, pairs)

    def _chosen_by_blocks(self, blocks: int, work: float, state_bytes: int) -> Backend:
        """For a call whose state goes to the device and comes back."""
        is_large = blocks >= LEAST_BLOCKS and work >= LEAST_WORK + 2 * CROSSING_COST * state_bytes
        return (is_large and self._gpu()) or self._cpu

    def train_bundles(self, rows: RoutedRows, run: BundleRun) -> None:
        """Steps follow one another, so a GPU must gain on each: the table's size is no help."""
        bundles = len(run.bundles.link_start) - 1
        step = min(run.batch, rows.count) * bundles
        work = 3 * BUNDLE_COST * step * run.count if step >= LEAST_STEP else 0
        backend = self._chosen_by_blocks(bundles, work, 4 * run.bundles.theta.nbytes)
        backend.train_bundles(rows.on(backend), run)

    def bundle_scores(self, rows: RoutedRows, bundles: PackedBundles) -> Array:
        cost = BUNDLE_COST * (len(bundles.link_start) - 1) / ONE_PASS
        return self._call("bundle_scores", cost, rows, bundles)
