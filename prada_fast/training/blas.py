"""Keeps BLAS on one thread, since its results change in the last bits with its thread count."""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

from threadpoolctl import OpenBLASController, ThreadpoolController


class _Holders:
    """The limit is process-wide, so the last fit to finish lifts it."""

    def __init__(self) -> None:
        self.count = 0
        self.limit: Any = None
        self.new_lock()

    def new_lock(self) -> None:
        self.lock = threading.Lock()


_holders = _Holders()
if hasattr(os, "register_at_fork"):  # Windows has no fork
    os.register_at_fork(after_in_child=_holders.new_lock)


@cache
def _controller() -> Any:
    import scipy.linalg  # noqa: F401  (its BLAS must be loaded to be found)

    return ThreadpoolController()


@contextmanager
def _in_control() -> Iterator[None]:
    """From 3.8 on, threadpoolctl ignores every thread but the first that set a limit."""
    release = getattr(OpenBLASController, "clear_controlling_thread", lambda force: None)
    release(force=True)
    yield
    release(force=False)


@contextmanager
def one_blas_thread() -> Iterator[None]:
    with _holders.lock:
        if not _holders.count:
            with _in_control():
                _holders.limit = _controller().limit(limits=1, user_api="blas")
        _holders.count += 1
    try:
        yield
    finally:
        with _holders.lock:
            _holders.count -= 1
            if not _holders.count:
                with _in_control():
                    _holders.limit.restore_original_limits()
