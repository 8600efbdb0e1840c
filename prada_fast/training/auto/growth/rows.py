"""All the rows, shuffled once, with the proposal's scores as their offsets."""

from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import cast

import numpy as np

from prada_fast.data.streaming.store import EncodedRows, shuffled
from prada_fast.engine import DeviceRows, Engine
from prada_fast.engine.bundles import Bundle, PackedBundles
from prada_fast.engine.cells import FOLDS
from prada_fast.network import Array, Network
from prada_fast.training import budgets, choices
from prada_fast.training.auto.growth.inputs import Inputs
from prada_fast.training.problem import Problem

CACHED_LEVELS, RUN = 256, 8  # as the prefetching in csrc/cpu/ops/bundles.h expects
UNSEEN_EVERY = 128  # so often a row's level is hidden, which teaches the weights of an unseen one


def _scored(
    engine: Engine,
    rows: DeviceRows,
    chunk: EncodedRows,
    networks: Sequence[Network],
    inputs: Inputs,
) -> EncodedRows:
    scores = engine.scores(networks, rows).astype(np.float32)
    return EncodedRows(
        inputs.narrowed(rows.x, chunk.fold), rows.target, rows.weight, offset=scores.T
    )


def _scores(chunk: EncodedRows) -> Array:
    """Return the proposal's, with shape (outputs, rows)."""
    return np.transpose(cast(Array, chunk.offset))


class WorkingRows:
    """Every chunk is a fair sample. The folds under `first_fold` are held out, unless the user gave
    rows to judge by. A loss with several outputs is fitted one output at a time."""

    def __init__(self, problem: Problem, networks: Sequence[Network], inputs: Inputs) -> None:
        self._engine, self._inputs, stream = problem.engine, inputs, problem.all_rows
        self._chunks = shuffled(stream.lazily(_scored, networks, inputs), 0, self._order)
        self.sample = (first := self._chunks[0]).take(np.arange(len(first.y)))
        self.first_fold = choices.HELD_FOLDS
        if (given := problem.validation) is not None:
            self.first_fold, folds = 0, np.arange(len(given)) * choices.HELD_FOLDS // len(given)
            self.held = _scored(
                self._engine,
                given,
                EncodedRows(given.x, given.target, fold=folds),
                networks,
                inputs,
            )
        else:
            self.held = self._held_out()
        self.n_rows, self.n_chunks = stream.n_rows, len(self._chunks)
        self.n_trained = self.n_rows * (1 - self.first_fold / FOLDS)
        self._grown: dict[int, Array] = {}  # by chunk, and -1 for the held rows: (outputs, rows)
        self._loss = problem.engine.loss.smoothed(self.sample.y, _scores(self.sample))
        self._loaded = lru_cache(max(budgets.KEPT_CELLS // self.sample.x.size, 1) + 1)(self._load)
        self._next = 0

    def _order(self, chunk: EncodedRows, rng: np.random.Generator) -> Array:
        """At random, but a large category's levels come in runs: a run misses the cache only once
        for each table. Neighbouring runs interleave, or a row would wait for the one before."""
        order = rng.permutation(len(chunk.y))
        widest = max(self._inputs.of_feature.values(), key=lambda own: own.levels)
        if widest.levels < CACHED_LEVELS:
            return order
        codes = chunk.x[order, widest.code_at].astype(np.min_scalar_type(widest.levels))
        whole = len(order) // RUN**2 * RUN**2
        runs = order[np.argsort(codes[:whole], kind="stable")].reshape(-1, RUN)
        strips = runs[rng.permutation(len(runs))].reshape(-1, RUN, RUN).transpose(0, 2, 1)
        return np.append(strips, order[whole:])

    def _held_out(self) -> EncodedRows:
        parts: list[EncodedRows] = []
        for place in range(len(self._chunks)):
            chunk = self._chunks[place]
            parts.append(chunk.take(np.flatnonzero(chunk.x[:, -1] < self.first_fold)))
            if sum(len(part.y) for part in parts) >= budgets.HELD_ROWS:
                break
        return EncodedRows.joined(parts)

    @property
    def n_outputs(self) -> int:
        return self._loss.n_outputs

    @property
    def engine(self) -> Engine:
        """With the loss of one output."""
        return self._engine.with_loss(self._loss.margin(np.zeros(1), np.zeros((2, 1)), 0).loss)

    def _load(self, place: int, output: int) -> DeviceRows:
        chunk = self.held if place < 0 else self._chunks[place]
        base = _scores(chunk)
        _, y, offset = self._loss.margin(chunk.y, base + self._grown.get(place, 0), output)
        for own in self._inputs.of_feature.values() if place >= 0 else ():
            if own.code >= 0:
                chunk.x[own.feature % UNSEEN_EVERY :: UNSEEN_EVERY, own.code_at] = 0
        return self.engine.load(chunk.x, y, chunk.weight, base[output] + offset)

    def held_deviance(self) -> float:
        """Return the proposal's, summed."""
        deviances = self._loss.deviance(self.held.y, _scores(self.held).astype(float))
        return float(np.sum(deviances * (1 if self.held.weight is None else self.held.weight)))

    def held_rows(self, output: int) -> DeviceRows:
        return self._loaded(-1, output)

    def first(self, count: int, output: int) -> Iterator[DeviceRows]:
        """Yield the first chunks, until they hold so many rows."""
        for place in range(self.n_chunks):
            yield (rows := self._loaded(place, output))
            if (count := count - len(rows)) <= 0:
                return

    def following(self, output: int) -> DeviceRows:
        """Return the chunk after the one that this returned last, and so on round."""
        self._next = (self._next + 1) % self.n_chunks
        return self._loaded(self._next, output)

    def publish(self, output: int, bundles: Sequence[Bundle]) -> None:
        """Let the other outputs know what this one has grown."""
        if self.n_outputs == 1:
            return
        packed = PackedBundles.of(bundles)
        for place in range(-1, self.n_chunks):
            rows = self._loaded(place, output)
            grown = self._grown.setdefault(place, np.zeros((self.n_outputs, len(rows)), "f"))
            grown[output] = self.engine.bundle_scores(packed, rows)
        self._loaded.cache_clear()
