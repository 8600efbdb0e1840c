"""Trains independent runs for some epochs: here, or spread over the ranks of a cluster.

Each run needs every row, so rank 0 sends its rows to the others once. A run's bits do not depend
on where it is trained.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from itertools import chain
from typing import Any

import numpy as np

from prada_fast.data.streaming.spool import Spool
from prada_fast.engine import DeviceRows, Engine, Run
from prada_fast.engine.local_rows import LocalRows
from prada_fast.losses import Loss
from prada_fast.network import Array
from prada_fast.training.problem import Problem

MIXING_SEED = 0  # as in the paper, the rows come in one fixed order

Chunks = Callable[[], Iterable[DeviceRows]]


def train_epochs(problem: Problem, runs: Sequence[Run], epochs: int) -> list[Any]:
    """Return the runs' states after so many epochs."""

    def chunks() -> Iterable[DeviceRows]:
        return problem.all_rows.mixed(MIXING_SEED) if problem.is_sample else [problem.rows]

    if problem.helpers is None or len(runs) == 1:
        return _train(problem.engine, chunks, problem.is_sample, runs, epochs)
    cluster, own = problem.helpers
    if own.kept.get("sent") is not problem.rows:
        for place, rows in enumerate(chunks()):
            cluster.gather(
                own, "call", _receive, place, (rows.x.T, rows.y, rows.weight, rows.offset)
            )
    own.kept.update(sent=problem.rows, chunks=chunks)
    request = problem.engine.loss, problem.is_sample, [run.detached() for run in runs], epochs
    shares = cluster.gather(own, "call", _train_share, cluster.size, *request)
    return [shares[place % cluster.size][place // cluster.size] for place in range(len(runs))]


def _train(
    engine: Engine, chunks: Chunks, is_stream: bool, runs: Sequence[Run], epochs: int
) -> list[Any]:
    passes, epochs_in_a_pass = (epochs, 1) if is_stream else (1, epochs)
    totals, count = np.zeros(len(runs)), 0
    for rows in chain.from_iterable(chunks() for _ in range(passes if runs else 0)):
        for run in runs:
            run.rows = rows.loaded
        engine.train(runs, epochs_in_a_pass * math.ceil(len(rows) / runs[0].batch_size))
        totals += [run.loss * len(rows) for run in runs]
        count += len(rows)
    for run, total in zip(runs, totals, strict=True) if is_stream else ():
        run.loss = total / count
    return [run.state for run in runs]


def _receive(rank: LocalRows, place: int, arrays: Sequence[Array | None]) -> None:
    if rank.rank:
        if not place:
            rank.kept.update(spool=Spool(), stored=[])
        rank.kept["stored"].append([a if a is None else rank.kept["spool"].put(a) for a in arrays])


def _train_share(
    rank: LocalRows, size: int, loss: Loss, is_stream: bool, runs: list[Run], epochs: int
) -> list[Any]:
    engine = rank.engine.with_loss(loss)

    def received() -> Iterable[DeviceRows]:
        for stored in rank.kept["stored"]:
            x, y, weight, offset = (own and rank.kept["spool"].get(own) for own in stored)
            yield engine.load(x.T, y, weight, offset)

    chunks = received if rank.rank else rank.kept["chunks"]
    return _train(engine, chunks, is_stream, runs[rank.rank :: size], epochs)
