"""Calls a method on every machine's shard of the rows.

Rank 0 runs the fit and the others only answer it. So no two machines can take different turns
because their floating point differs.
"""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import timedelta
from typing import Any

import numpy as np

from prada_fast.network import Array

LONGEST_SILENCE = timedelta(hours=24)  # a dead rank is noticed by its closed socket, not by this


class Cluster:
    """One process alone."""

    rank, size = 0, 1

    def gather(self, shard: object, method: str, *arguments: Any) -> list[Any]:
        return [getattr(shard, method)(*arguments)]

    def sum(self, shard: object, method: str, *arguments: Any) -> Array:
        return getattr(shard, method)(*arguments)

    def serve(self, shard: object) -> None:
        """Answer rank 0 until it dismisses the others."""

    def dismiss(self) -> None:
        """Let the other ranks go, after the last fit."""


class TorchCluster(Cluster):
    """The processes that torchrun started."""

    def __init__(self, on_gpu: bool) -> None:
        import torch
        import torch.distributed

        self._torch, self._distributed = torch, torch.distributed
        self._device = "cuda" if on_gpu and torch.cuda.is_available() else "cpu"
        if self._device == "cuda":
            torch.cuda.set_device(int(os.environ.get("LOCAL_RANK", 0)))
        with _contact():
            backend = "nccl" if self._device == "cuda" else "gloo"
            self._distributed.init_process_group(backend, timeout=LONGEST_SILENCE)
        self.rank, self.size = self._distributed.get_rank(), self._distributed.get_world_size()

    def _announce(self, request: Any) -> Any:
        box = [request]
        with _contact():
            self._distributed.broadcast_object_list(box, src=0)
        return box[0]

    def _collect(self, way: str, answer: Any) -> Any:
        with _contact():
            if way == "gather":
                answers: list[Any] | None = None if self.rank else [None] * self.size
                self._distributed.gather_object(answer, answers, dst=0)
                return answers
            total = self._torch.tensor(np.asarray(answer, float), device=self._device)
            self._distributed.reduce(total, dst=0)
            return total.cpu().numpy()

    def gather(self, shard: object, method: str, *arguments: Any) -> list[Any]:
        self._announce(("gather", method, arguments))
        return self._collect("gather", getattr(shard, method)(*arguments))

    def sum(self, shard: object, method: str, *arguments: Any) -> Array:
        self._announce(("sum", method, arguments))
        return self._collect("sum", getattr(shard, method)(*arguments))

    def serve(self, shard: object) -> None:
        while (request := self._announce(None)) is not None:
            way, method, arguments = request
            self._collect(way, getattr(shard, method)(*arguments))
        self._distributed.destroy_process_group()

    def dismiss(self) -> None:
        self._announce(None)
        self._distributed.destroy_process_group()


def join_cluster(device: str = "auto") -> Cluster:
    """Join the processes that torchrun started, if it did."""
    alone = int(os.environ.get("WORLD_SIZE", 1)) == 1
    return Cluster() if alone else TorchCluster(on_gpu=device != "cpu")


@contextmanager
def _contact() -> Iterator[None]:
    try:
        yield
    except RuntimeError as error:
        # Left to the interpreter's exit, the group's threads can abort the process.
        if (distributed := sys.modules["torch.distributed"]).is_initialized():
            with suppress(RuntimeError):
                distributed.destroy_process_group()
        cause = str(error).splitlines()[0][:200]
        raise ConnectionError(
            f"lost contact with another rank ({cause}); start the job again"
        ) from None
