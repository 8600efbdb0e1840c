"""Shuffled rows, dealt out among the ranks, which train bundles and sum residuals together.

Ranks read whole files, often of one site or year. Once dealt, every chunk is a fair sample.
"""

import math
from collections.abc import Callable, Sequence
from copy import copy
from typing import Any, cast

import numpy as np

from prada_fast.data.streaming.store import MOST_SPLITS, EncodedRows, Order, shuffled
from prada_fast.engine.bundles import RUN, UNITS, Bundle, BundleRun, PackedBundles
from prada_fast.engine.cells import CellSums
from prada_fast.engine.cluster import Cluster
from prada_fast.engine.interface import DeviceRows, Engine
from prada_fast.engine.local_rows import LocalRows, Pass, View
from prada_fast.engine.stream import RowStream
from prada_fast.losses import Loss
from prada_fast.network import Array

HELD = -1  # the place of the held-out rows, which only rank 0 has
UNSEEN_EVERY = 48  # so often a row's level is hidden, which teaches the weights of an unseen one
LEAST_BATCH = 128  # of one rank, which takes a multiple of it
# Ranks average their weights after so many steps: seldom, where the weights are many to send.
STEPS_APART, VISITS_FOR_A_LINE = (64, 512), 200


def base_scores(chunk: EncodedRows) -> Array:
    """Return the offsets, with shape (outputs, rows)."""
    return np.transpose(cast(Array, chunk.offset))


class Share:
    """One rank's chunks, whose last column is the fold. A loss is fitted one output at a time."""

    def __init__(self, engine: Engine, cluster: Cluster, chunks: Any) -> None:
        self.engine, self._cluster, self._chunks = engine, cluster, chunks
        self.held: EncodedRows
        self._grown: dict[int, Array] = {}  # by place: (outputs, rows)
        self._kept: dict[int, DeviceRows] = {}  # by place, for one output
        self._output = self._next = 0

    def sample(self) -> list[EncodedRows]:
        """Return a copy of the first chunk, from as many ranks as make up a whole one."""
        if self._cluster.rank >= MOST_SPLITS:
            return []
        return [(first := self._chunks[0]).take(np.arange(len(first.y)))]

    def held_out(self, first_fold: int, n_rows: int) -> EncodedRows:
        parts: list[EncodedRows] = []
        for place in range(len(self._chunks)):
            chunk = self._chunks[place]
            parts.append(chunk.take(np.flatnonzero(chunk.x[:, -1] < first_fold)))
            if sum(len(part.y) for part in parts) * self._cluster.size >= n_rows:
                break
        return EncodedRows.joined(parts)

    def prepare(self, loss: Loss, hidden: Sequence[tuple[int, int]], kept_cells: int) -> None:
        """`hidden` has each column of codes, after a number that staggers its hidden rows."""
        self._loss, self._hidden, first = loss, hidden, self._chunks[0]
        self.engine = self.engine.with_loss(loss.margin(np.zeros(1), np.zeros((2, 1)), 0).loss)
        # The first chunks stay, since a cache of the latest would never hit on the way round.
        self._n_kept = max(kept_cells // first.x.size, 1)
        if self._n_kept < len(self._chunks):  # asking starts CUDA
            on_device = self.engine.room() // (4 * (first.x.size + 3 * len(first.y)))
            self._n_kept = max(self._n_kept, on_device)

    def rows(self, place: int, output: int) -> DeviceRows:
        if output != self._output:
            self._kept, self._output = {}, output
        if place in self._kept:
            return self._kept[place]
        chunk = self.held if place == HELD else self._chunks[place]
        base = base_scores(chunk)
        _, y, offset = self._loss.margin(chunk.y, base + self._grown.get(place, 0), output)
        for start, column in () if place == HELD else self._hidden:
            hidden = np.arange(start * RUN**2 % (UNSEEN_EVERY * RUN), len(y), UNSEEN_EVERY * RUN)
            hidden = (hidden[:, None] + np.arange(0, RUN**2, RUN)).ravel()  # whole runs
            chunk.x[hidden[hidden < len(y)], column] = 0
        rows = self.engine.load(chunk.x, y, chunk.weight, base[output] + offset)
        if place < self._n_kept:
            self._kept[place] = rows
        return rows

    def residual_sums(
        self, sums: CellSums, bundles: PackedBundles, output: int, n_rows: int, first_fold: int
    ) -> tuple[Array, Array] | None:
        """Return all the ranks' cells; and their rows, curvature and squared gradient."""
        engine, totals, left = self.engine, np.zeros(3), n_rows / self._cluster.size
        sums.cells, bundles = np.zeros(sums.size), bundles.aligned()
        for place in range(len(self._chunks)):
            rows = self.rows(place, output)
            scores = engine.bundle_scores(bundles, rows)
            scores += 0 if rows.offset is None else rows.offset
            trains = rows.x[:, -1] >= first_fold
            weight = trains.astype("f") * (1 if rows.weight is None else rows.weight)
            gradients = weight * engine.loss.gradient(rows.target, scores)
            curvatures = weight * engine.loss.curvature(rows.target, scores)
            engine.add_to_cells(sums, rows, gradients, curvatures)
            totals += trains.sum(), curvatures.sum(dtype=float), np.sum(gradients**2, dtype=float)
            if (left := left - len(rows)) <= 0:
                break
        self._cluster.add_up(sums.cells)
        self._cluster.add_up(totals)
        return None if self._cluster.rank else (sums.cells, totals)

    def trained(
        self, output: int, bundles: Sequence[Bundle], settings: dict[str, Any]
    ) -> list[Bundle] | None:
        """Each run goes on from the chunk after the last one's, and so on round."""
        run = BundleRun(bundles, **settings)
        lines = len(run.bundles.theta) // UNITS
        apart = int(np.clip(VISITS_FOR_A_LINE * lines // (len(bundles) * run.batch), *STEPS_APART))
        apart = apart if self._cluster.size > 1 else run.horizon
        while run.first < run.horizon:
            self._next = (self._next + 1) % len(self._chunks)
            rows = self.rows(self._next, output)
            epoch = math.ceil(len(rows) / run.batch) if len(self._chunks) > 1 else run.horizon
            end = min(run.first + epoch, run.horizon)
            while run.first < end:
                self.engine.train_bundles(
                    run, rows, min(end - run.first, apart - run.first % apart)
                )
                if self._cluster.size > 1 and (run.first % apart == 0 or run.first == run.horizon):
                    self._average(run)
        return None if self._cluster.rank else run.trained

    def _average(self, run: BundleRun) -> None:
        """Adam's moments stay each rank's own."""
        theta, cluster = run.bundles.theta, self._cluster
        if run.first == run.horizon and run.penalty.any():
            # A mean alone would revive every unit that one rank has not quite pruned.
            cluster.add_up(votes := (theta == 0).astype("f"))
            theta[2 * votes >= cluster.size] = 0
        cluster.add_up(theta)
        theta /= cluster.size

    def publish(self, output: int, bundles: PackedBundles) -> None:
        """Let the other outputs know what this one has grown."""
        bundles = bundles.aligned()
        for place in range(0 if self._cluster.rank else HELD, len(self._chunks)):
            rows = self.rows(place, output)
            grown = self._grown.setdefault(place, np.zeros((self._loss.n_outputs, len(rows)), "f"))
            grown[output] = self.engine.bundle_scores(bundles, rows)
        self._kept = {}


class Shares:
    """Rank 0's hold on every rank's share. `function` makes a chunk's rows from the stream's."""

    def __init__(self, stream: RowStream, order: Order, function: Pass, *arguments: Any) -> None:
        self._cluster = stream.cluster
        stream.cluster.gather(stream.shard, _deal, stream.view, order, function, arguments)
        # Not left with the stream, which outlives it.
        self.own: Share = stream.shard.kept.pop("share")

    def each(self, method: Callable[..., Any], *arguments: Any) -> list[Any]:
        """Call a method of `Share` on all."""
        return self._cluster.gather(self.own, _on_share, method, arguments)

    def add_residuals(self, sums: CellSums, *arguments: Any) -> Array:
        (bare := copy(sums)).cells = np.zeros(0)  # zeros are not worth sending
        sums.cells, totals = self.each(Share.residual_sums, bare, *arguments)[0]
        return totals

    def trained(
        self,
        output: int,
        bundles: Sequence[Bundle],
        batch: int,
        horizon: int,
        rate: float,
        **settings: Any,
    ) -> list[Bundle]:
        """The ranks split each batch. Adam divides by a gradient's noise, which is then larger,
        so the rate makes up for that."""
        own = min(math.ceil(batch / self._cluster.size / LEAST_BATCH) * LEAST_BATCH, batch)
        settings |= {"batch": own, "horizon": horizon, "rate": rate * (batch / own) ** 0.5}
        return self.each(Share.trained, output, bundles, settings)[0]


def _deal(
    cluster: Cluster, shard: LocalRows, view: View, order: Order, function: Pass, arguments: Any
) -> None:
    shard.kept.pop("share", None)
    chunks = shard.results(function, view, arguments)
    dealt = shuffled(chunks, cluster.rank, order, cluster.size, cluster.exchange)
    shard.kept["share"] = Share(shard.engine, cluster, dealt)


def _on_share(
    cluster: Cluster, holder: Share | LocalRows, method: Callable[..., Any], arguments: Any
) -> Any:
    return method(holder if isinstance(holder, Share) else holder.kept["share"], *arguments)
