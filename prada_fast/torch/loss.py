"""A network's loss and its gradient in one pass."""

from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from prada_fast.torch import kernels

UNFUSED = {
    "squared_error": functional.mse_loss,
    "log_loss": functional.binary_cross_entropy_with_logits,
}


class FusedLoss(torch.autograd.Function):
    """The forward pass finds the gradient too, and the backward pass only scales it. The masks
    are applied here, since at this size each node of the graph costs as much as its work."""

    @staticmethod
    def forward(
        ctx: Any, rows: tuple[Any, ...], masks: tuple[Tensor, Tensor], *weights: Tensor
    ) -> Tensor:
        w1, b1, w2, slopes, b2 = weights
        theta = torch.cat([(w1 * masks[0]).T.reshape(-1), b1, w2, slopes * masks[1], b2.reshape(1)])
        fused = kernels.cuda_loss if kernels.is_on_cuda(theta) else kernels.cpu_loss
        x, y, weight, loss = rows
        ctx.sums, ctx.masks = fused(x, y, weight, loss == "log_loss", theta, len(b1)), masks
        if loss == "log_loss":
            ctx.sums /= 2  # the kernels give the deviance
        return ctx.sums[-1].clone()

    @staticmethod
    def backward(ctx: Any, incoming: Tensor) -> tuple[Tensor | None, ...]:
        if torch.is_grad_enabled():
            raise NotImplementedError(
                "PradaNet.loss has no second derivative; take the loss of net(x) instead"
            )
        columns, units = ctx.masks[0].shape
        sizes = [columns * units, units, units, columns, 1, 1]
        w1, b1, w2, slopes, b2, _ = (ctx.sums * incoming).split(sizes)
        return (
            None,
            None,
            ctx.masks[0] * w1.view(units, columns).T,
            b1,
            w2,
            slopes * ctx.masks[1],
            b2[0],
        )
