"""Chooses the back end."""

import os
import time
from functools import lru_cache

import joblib

from prada_fast import __version__, _native
from prada_fast.engine.interface import Engine


def instruction_set() -> str:
    return os.environ.get("PRADA_FAST_ISA") or _native.instruction_sets()[0]


@lru_cache(maxsize=1)
def _usable_cores(process: int, second: int) -> int:
    # joblib reads the cgroup's files, which takes longer than predicting a row.
    return int(joblib.cpu_count())


def thread_count(n_jobs: int | None) -> int:
    """None and -1 mean every core that the process may use, -2 all but one, and so on."""
    if n_jobs is not None and n_jobs > 0:
        return n_jobs
    if n_jobs == 0:
        raise ValueError("n_jobs must not be 0; use None for every core")
    return max(1, _usable_cores(os.getpid(), int(time.monotonic())) + 1 + (n_jobs or -1))


def make_engine(device: str = "auto", n_jobs: int | None = None) -> Engine:
    if device not in ("auto", "cpu"):
        raise ValueError(f"device must be 'auto' or 'cpu', not {device!r}")
    return Engine(_native.cpu_backend(instruction_set(), thread_count(n_jobs)))


def show_config() -> None:
    """Print the version, the instruction set and the number of threads."""
    make_engine("cpu")  # refuses a forced instruction set that cannot run
    print(f"prada_fast {__version__}")
    print(f"instruction set: {instruction_set()} (of {', '.join(_native.instruction_sets())})")
    print(f"threads: {thread_count(None)}")
