"""The modes of torch that an operation made of native kernels has to notice."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import torch
from torch import Tensor
from torch.autograd import forward_ad


def is_transformed(*tensors: Tensor) -> bool:
    """Whether forward mode or `torch.func` is at work. A custom operation would drop the tangents,
    and an autograd.Function those of a nested transform, both without a word."""
    return torch._C._are_functorch_transforms_active() or any(
        forward_ad.unpack_dual(tensor).tangent is not None  # type: ignore[no-untyped-call]
        for tensor in tensors
    )


@contextmanager
def in_float32(*tensors: Tensor) -> Iterator[Sequence[Tensor]]:
    """Suspend autocast, and give back as float32 what it has made shorter."""
    device = tensors[0].device.type
    if device not in ("cpu", "cuda") or not torch.is_autocast_enabled(device):
        yield tensors
        return
    with torch.autocast(device, enabled=False):
        yield [t.float() if t.dtype in (torch.float16, torch.bfloat16) else t for t in tensors]
