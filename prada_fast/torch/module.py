"""The network as an nn.Module."""

from typing import Self

import torch
from torch import Tensor, nn

from prada_fast.network import Network
from prada_fast.torch.ops import tanh_net


class PradaNet(nn.Module):
    """``tanh(x @ (w1 * mask) + b1) @ w2 + x @ (slopes * slope_mask) + b2``: (n, d) to (n,).

    It starts as in the paper: w1 is Glorot-uniform and fully linked, the rest is zero, and there
    are no linear terms.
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
        units = tanh_net(x, self.w1 * self.mask, self.b1, self.w2, self.b2)
        return torch.addmv(units, x, self.slopes * self.slope_mask)

    @classmethod
    def from_network(cls, network: Network) -> Self:
        """Copy a fitted model's `network_`. It reads the columns that `model.encode` gives."""
        module = cls(network.n_columns, network.n_units)
        module.load_state_dict({name: torch.tensor(v) for name, v in vars(network).items()})
        return module

    def to_network(self) -> Network:
        """Return the same function as plain arrays, without zero links and idle units."""
        arrays = {name: tensor.cpu().numpy().copy() for name, tensor in self.state_dict().items()}
        return Network.of(b2=float(arrays.pop("b2")), **arrays).compact()
