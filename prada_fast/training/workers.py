"""Shares the host's work between threads. The pieces never depend on how many there are, and so
neither does any result."""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from itertools import pairwise
from typing import TypeVar

from prada_fast.training.blas import one_blas_thread

T = TypeVar("T")
U = TypeVar("U")

LEAST_WORK = 2e7  # multiply-adds, about a millisecond: less is not worth a hand-over
MOST_PIECES = 8

_pool: ContextVar[Executor | None] = ContextVar("pool", default=None)


@contextmanager
def workers(threads: int) -> Iterator[None]:
    """Give `each` so many threads, and BLAS one."""
    with one_blas_thread(), ThreadPoolExecutor(threads) as pool:
        token = _pool.set(pool if threads > 1 else None)
        try:
            yield
        finally:
            _pool.reset(token)


def each(work: Callable[[T], U], items: Iterable[T]) -> list[U]:
    """Outside `workers`, and inside another call, this takes one thread."""
    items, pool = list(items), _pool.get()
    return list(pool.map(work, items) if pool and len(items) > 1 else map(work, items))


def pieces(length: int, work: float, least: int = 128) -> list[slice]:
    """Cut a range into equal parts, for a job of so many multiply-adds. BLAS slows down on parts
    shorter than `least`."""
    count = 1
    while 2 * count <= min(MOST_PIECES, length / least, work / LEAST_WORK):
        count *= 2
    return [slice(*ends) for ends in pairwise(length * i // count for i in range(count + 1))]
