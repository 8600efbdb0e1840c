"""The network as an nn.Module."""

from typing import Self

import torch
from torch import Tensor, nn

from prada_fast.errors import InputError
from prada_fast.network import Network
from prada_fast.torch.loss import UNFUSED, FusedLoss
from prada_fast.torch.modes import in_float32, is_transformed
from prada_fast.torch.ops import check_float32, check_net, tanh_net


class PradaNet(nn.Module):
    """``tanh(x @ (w1 * mask) + b1) @ w2 + x @ (slopes * slope_mask) + b2``: (n, d) to (n,).

    It starts as in the paper: w1 is Glorot-uniform and fully linked, the rest is zero, and there
    are no linear terms.

    Parameters
    ----------
    n_inputs, n_hidden : int
        d, and the number of units.
    """

    mask: Tensor
    slope_mask: Tensor

    def __init__(self, n_inputs: int, n_hidden: int = 100) -> None:
        super().__init__()
        self.w1 = nn.Parameter(nn.init.xavier_uniform_(torch.empty(n_inputs, n_hidden)))
        self.b1 = nn.Parameter(torch.zeros(n_hidden))
        self.w2 = nn.Parameter(torch.zeros(n_hidden))
        self.b2 = nn.Parameter(torch.zeros(()))
        self.slopes = nn.Parameter(torch.zeros(n_inputs))
        self.register_buffer("mask", torch.ones(n_inputs, n_hidden, dtype=torch.bool))
        self.register_buffer("slope_mask", torch.zeros(n_inputs, dtype=torch.bool))

    def forward(self, x: Tensor) -> Tensor:
        """From float32 `x` of shape (n, d) to shape (n,)."""
        with in_float32(x) as (x,):
            units = tanh_net(x, self.w1 * self.mask, self.b1, self.w2, self.b2)
            return torch.addmv(units, x, self.slopes * self.slope_mask)

    def loss(
        self, x: Tensor, y: Tensor, weight: Tensor | None = None, loss: str = "squared_error"
    ) -> Tensor:
        """Return the mean over the rows of weight × loss, with one pass for it and its gradient.

        `y` and `weight` have shape (n,). `loss` is "squared_error", or "log_loss" for the network
        as the log odds of a `y` from 0 to 1. Where the rows need a gradient too, and under
        `torch.compile` or `torch.func`, this is the loss of ``self(x)``.
        """
        if loss not in UNFUSED:
            raise InputError(f"loss must be 'squared_error' or 'log_loss', not {loss!r}")
        weights = self.w1, self.b1, self.w2, self.slopes, self.b2
        with in_float32(x, y, *[weight] * (weight is not None)) as given:  # type: ignore[arg-type]
            x, y, weight = *given[:2], None if weight is None else given[2]
            check_net(x, self.w1, self.b1, self.w2, self.b2)
            check_float32(
                **dict(zip(("x", "y", "weight"), given, strict=False)), slopes=self.slopes
            )
            if any(own.shape != x.shape[:1] for own in given[1:]):
                raise InputError(f"y and weight must have shape ({len(x)},), as the output has")
            is_plain = len(x) and torch.is_grad_enabled() and not torch.compiler.is_compiling()
            if is_plain and not (
                any(own.requires_grad for own in given) or is_transformed(*given, *weights)
            ):
                rows = x, y.contiguous(), None if weight is None else weight.contiguous(), loss
                return FusedLoss.apply(rows, (self.mask, self.slope_mask), *weights)  # type: ignore[no-untyped-call]
            losses = UNFUSED[loss](self(x), y, reduction="none")  # type: ignore[operator]
            return (losses if weight is None else losses * weight).mean()

    @classmethod
    def from_network(cls, network: Network) -> Self:
        """Copy `network`, a fitted model's `network_`. It reads the columns of `model.encode`."""
        if network.level_links():
            raise InputError("PradaNet has no links by level; give it a fitted model's network_")
        module = cls(network.n_columns, network.n_units)
        names = module.state_dict()
        module.load_state_dict({name: torch.tensor(getattr(network, name)) for name in names})
        return module

    def to_network(self) -> Network:
        """Return the same function as plain arrays, without zero links and idle units."""
        arrays = {name: tensor.cpu().numpy().copy() for name, tensor in self.state_dict().items()}
        return Network.of(b2=float(arrays.pop("b2")), **arrays).compact()
