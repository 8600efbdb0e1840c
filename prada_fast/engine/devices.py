"""Chooses the back end."""

import os
import time
import warnings
from functools import lru_cache

import joblib

from prada_fast import _native
from prada_fast.engine.host import instruction_set
from prada_fast.engine.interface import Engine
from prada_fast.engine.self_check import agrees
from prada_fast.errors import InputError
from prada_fast.version import __version__


@lru_cache(maxsize=1)
def _usable_cores(process: int, second: int) -> int:
    # joblib reads the cgroup's files, which takes longer than predicting a row.
    return int(joblib.cpu_count())


def thread_count(n_jobs: int | None) -> int:
    """-1 means every core that the process may use, -2 all but one, and so on. So does None, up to
    OMP_NUM_THREADS, by which joblib and job schedulers give a worker its share."""
    if n_jobs is not None and n_jobs > 0:
        return n_jobs
    if n_jobs == 0:
        raise InputError("n_jobs must not be 0; use None for every core")
    cores, share = _usable_cores(os.getpid(), int(time.monotonic())), ""
    if n_jobs is None:
        share = os.environ.get("OMP_NUM_THREADS", "").split(",")[0].strip()
    return (
        min(int(share) or cores, cores) if share.isdecimal() else max(1, cores + 1 + (n_jobs or -1))
    )


@lru_cache(maxsize=1)
def gpu_backend(process: int, budget: int, rank: int) -> _native.Backend:
    """It keeps its streams and memory. A forked child must not use its parent's."""
    return _native.cuda_backend(budget, rank)


def _gpu() -> _native.Backend:
    budget = os.environ.get("PRADA_FAST_GPU_MEMORY", "0")
    if not budget.isdecimal():
        raise InputError(f"PRADA_FAST_GPU_MEMORY must be a number of bytes, not {budget!r}")
    rank = os.environ.get("LOCAL_RANK", "")  # torchrun's
    return gpu_backend(os.getpid(), int(budget), int(rank) if rank.isdecimal() else -1)


@lru_cache(maxsize=1)
def gpu_is_trusted(process: int) -> bool:
    """Having no GPU is normal. Having one that does not work is worth a warning."""
    kind, problem = _native.cuda_status()
    if kind == "ready":
        try:
            if agrees(Engine(_gpu()), make_engine("cpu", 1)):
                return True
            problem = "its results differ from the CPU's"
        except (_native.DeviceError, ValueError) as error:
            problem = str(error)
    if kind in ("ready", "failed", "old driver"):
        warnings.warn(f"using the CPU, because the GPU failed its check: {problem}", stacklevel=2)
    return False


def _trusted_gpu() -> _native.Backend | None:
    return _gpu() if gpu_is_trusted(os.getpid()) else None


@lru_cache
def _cpu_backend(isa: str, threads: int) -> _native.Backend:
    """Rows belong to the back end that loaded them, and `read` and `fit` each make an engine."""
    return _native.cpu_backend(isa, threads)


def make_engine(device: str = "auto", n_jobs: int | None = None) -> Engine:
    if device not in ("auto", "cpu", "cuda"):
        raise InputError(f"device must be 'auto', 'cpu' or 'cuda', not {device!r}")
    threads = thread_count(n_jobs)
    cpu = _cpu_backend(instruction_set(), threads)
    if device == "cuda":
        kind, detail = _native.cuda_status()
        if kind != "ready":
            raise _native.DeviceError(f"cannot use device='cuda' ({kind}): {detail}")
        return Engine(_gpu(), threads, host=cpu)
    may_choose = device == "auto" and _native.cuda_architectures()
    return Engine(cpu, threads, gpu=_trusted_gpu if may_choose else None)


def arithmetic(device: str) -> str:
    """Name what decides the last bits of a result. This may start CUDA."""
    on_gpu = device == "cuda" or (device == "auto" and gpu_is_trusted(os.getpid()))
    return instruction_set() + f" and cuda ({device})" * on_gpu


def show_config() -> None:
    """Print the version, the instruction set, the threads, and the CUDA build and device."""
    make_engine("cpu")  # refuses a forced instruction set that cannot run
    kind, detail = _native.cuda_status()
    print(f"prada_fast {__version__}")
    print(f"instruction set: {instruction_set()} (of {', '.join(_native.instruction_sets())})")
    print(f"threads: {thread_count(None)}")
    print(f"CUDA architectures: {_native.cuda_architectures() or 'none'}")
    print(f"CUDA device: {detail if kind == 'ready' else f'none ({detail})'}")
