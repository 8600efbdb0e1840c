"""Calls a method on every machine's shard of the rows.

Rank 0 runs the fit and the others only answer it. So no two machines can take different turns
because their floating point differs.
"""

import atexit
import gc
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from datetime import timedelta
from typing import Any

import numpy as np

from prada_fast.engine.meeting import LONGEST_START, Heartbeat, attempt_name, lost_contact
from prada_fast.network import Array

LONGEST_WAIT = timedelta(days=30)  # for a live rank. A lost one is noticed by its silence.
# A shard's method by name, or a module-level function of (cluster, shard, *arguments).
Method = str | Callable[..., Any]


class Cluster:
    """One process alone."""

    rank, size = 0, 1

    def gather(self, shard: object, method: Method, *arguments: Any) -> list[Any]:
        return [self._answer(shard, method, arguments)]

    def _answer(self, shard: object, method: Method, arguments: Any) -> Any:
        if isinstance(method, str):
            return getattr(shard, method)(*arguments)
        return method(self, shard, *arguments)

    def sum(self, shard: object, method: str, *arguments: Any) -> Array:
        """In the order of the ranks, so that the bits repeat."""
        return np.sum(self.gather(shard, method, *arguments), axis=0)

    def serve(self, shard: object) -> None:
        """Answer rank 0 until it dismisses the others."""

    def dismiss(self) -> None:
        """Let the other ranks go, after the last fit."""


@contextmanager
def _uncollected() -> Iterator[None]:
    """Spare the collector torch's objects, which cost it most of a second at import and at exit."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
        gc.freeze()
    finally:
        if was_enabled:
            gc.enable()


class TorchCluster(Cluster):
    """The processes that torchrun started. They exchange host arrays, so they use gloo also
    where they compute on GPUs."""

    def __init__(self) -> None:
        with _uncollected():
            import torch.distributed

        self._distributed: Any = torch.distributed
        self._heartbeat: Heartbeat | None = None
        self._group: Any = None
        self._is_guest = torch.distributed.is_initialized()  # the script has made its own group
        with self._contact():
            store, self.rank, self.size = self._meeting()
            name = attempt_name(
                self._distributed.PrefixStore("prada_fast", store), self.rank, self.size
            )
            store = self._distributed.PrefixStore(name, store)
            # Before gloo starts, which would wait for a rank that has failed meanwhile.
            self._heartbeat = Heartbeat(store, self.rank, self.size)
            atexit.register(self._heartbeat.stop)
            if self._is_guest:
                self._group = self._distributed.new_group(backend="gloo", timeout=LONGEST_WAIT)
            else:
                self._distributed.init_process_group(
                    "gloo", store=store, rank=self.rank, world_size=self.size, timeout=LONGEST_WAIT
                )

    def _meeting(self) -> tuple[Any, int, int]:
        """Return the store through which the ranks find each other, this rank, and their number."""
        ranks = self._distributed
        if self._is_guest:
            store = ranks.distributed_c10d._get_default_store()
            return store, ranks.get_rank(), ranks.get_world_size()
        return next(ranks.rendezvous("env://", timeout=timedelta(seconds=LONGEST_START)))

    @contextmanager
    def _contact(self) -> Iterator[None]:
        try:
            yield
        except RuntimeError as error:
            with suppress(RuntimeError):
                self._leave()
            raise ConnectionError(lost_contact(str(error).splitlines()[0][:200])) from None

    def _leave(self) -> None:
        if self._heartbeat:
            self._heartbeat.stop()
        # Left to the interpreter's exit, the group's threads can abort the process.
        if self._distributed.is_initialized() and (self._group or not self._is_guest):
            self._distributed.destroy_process_group(self._group)
        self._group = None

    def _announce(self, request: Any) -> Any:
        box = [request]
        with self._contact():
            self._distributed.broadcast_object_list(box, src=0, group=self._group)
        return box[0]

    def _collect(self, answer: Any) -> Any:
        answers: list[Any] | None = None if self.rank else [None] * self.size
        with self._contact():
            self._distributed.gather_object(answer, answers, dst=0, group=self._group)
        return answers

    def gather(self, shard: object, method: Method, *arguments: Any) -> list[Any]:
        self._announce((method, arguments))
        own = self._answer(shard, method, arguments)
        return [own, *self._collect(None)[1:]]

    def serve(self, shard: object) -> None:
        while (request := self._announce(None)) is not None:
            self._collect(self._answer(shard, *request))
        self._leave()

    def dismiss(self) -> None:
        self._announce(None)
        self._leave()


def join_cluster(device: str = "auto") -> Cluster:
    """Join the processes that torchrun started, if it did. Each rank's estimator picks its own GPU,
    so `device` changes nothing. A process group that the script has made stays as it is.

    Returns
    -------
    Cluster
        It has `rank`, `size` and `dismiss()`. Without torchrun, it is this process alone.
    """
    ranks, size = sys.modules.get("torch.distributed"), int(os.environ.get("WORLD_SIZE", 1))
    if ranks and ranks.is_available() and ranks.is_initialized():
        size = ranks.get_world_size()
    return Cluster() if size == 1 else TorchCluster()
