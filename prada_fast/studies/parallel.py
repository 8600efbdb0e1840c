"""Runs whole fits side by side through joblib."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np
from joblib import Parallel, delayed
from joblib.parallel import get_active_backend

from prada_fast.engine.devices import thread_count
from prada_fast.training.checks import as_seed
from prada_fast.training.progress import Progress

T = TypeVar("T")


def seeds_from(random_state: object, count: int) -> list[int]:
    return np.random.SeedSequence(as_seed(random_state)).generate_state(count).tolist()


def run_each(
    name: str, task: Callable[[int], T], seeds: Sequence[int], n_jobs: int | None, verbose: Any
) -> list[T]:
    """Threads serve by default, as the kernels free the GIL. Under `joblib.parallel_config`, any
    other back end takes their place."""
    threads, backend = thread_count(n_jobs), get_active_backend(prefer="threads")[0]
    workers = n_jobs or (threads if getattr(backend, "uses_threads", False) else -1)
    streams = getattr(backend, "supports_return_generator", False)
    progress, results = Progress(verbose), []
    parallel = Parallel(workers, prefer="threads", return_as="generator" if streams else "list")
    with progress.stage(name, len(seeds)):
        for result in parallel(map(delayed(task), seeds)):
            results.append(result)
            progress.advance(1, f"{len(results)} of {len(seeds)}")
    return results
