"""Adam with a proximal step."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import Optimizer, ParamsT

from prada_fast.errors import InputError
from prada_fast.torch.ops import soft_threshold_


class ProximalAdam(Optimizer):
    """An Adam step, then a soft-threshold scaled by that step's size, so that zeros are exact.

    Parameters
    ----------
    params : parameters or parameter groups
    lr, betas, eps
        As in `torch.optim.Adam`, except that eps is added before the bias correction.
    penalty : float or Tensor
        The L1 weight. A tensor, which must broadcast to the group's parameters, gives the adaptive
        lasso. Put biases in a group with no penalty.
    """

    def __init__(
        self,
        params: ParamsT,
        lr: float = 1e-3,
        betas: tuple[float, float] = (0.9, 0.999),
        eps: float = 1e-8,
        penalty: float | Tensor = 0.0,
    ) -> None:
        super().__init__(params, {"lr": lr, "betas": betas, "eps": eps, "penalty": penalty})

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        group = self.defaults | param_group
        if not (group["lr"] >= 0 and group["eps"] > 0 and all(0 <= b < 1 for b in group["betas"])):
            raise InputError("ProximalAdam needs lr >= 0, eps > 0 and betas in [0, 1)")
        if not (torch.as_tensor(group["penalty"]) >= 0).all():
            raise InputError("penalty must not be negative")
        super().add_param_group(param_group)

    @torch.no_grad()
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        with torch.enable_grad():
            loss = None if closure is None else closure()
        for group in self.param_groups:
            if parameters := [p for p in group["params"] if p.grad is not None]:
                self._update(parameters, group)
        return loss

    def _update(self, parameters: list[Tensor], group: dict[str, Any]) -> None:
        """Each operation takes the whole group, since its call costs more than its arithmetic."""
        (beta1, beta2), penalty = group["betas"], group["penalty"]
        states = [self.state[parameter] for parameter in parameters]
        for parameter, state in zip(parameters, states, strict=True):
            if not state:
                state.update(step=0, m=torch.zeros_like(parameter), v=torch.zeros_like(parameter))
            state["step"] += 1
        m, v, steps = ([state[name] for state in states] for name in ("m", "v", "step"))
        rates = [group["lr"] * math.sqrt(1 - beta2**step) / (1 - beta1**step) for step in steps]
        gradients = [p.grad for p in parameters if p.grad is not None]
        torch._foreach_lerp_(m, gradients, 1 - beta1)
        torch._foreach_lerp_(v, torch._foreach_mul(gradients, gradients), 1 - beta2)
        roots = torch._foreach_sqrt(v)
        torch._foreach_add_(roots, group["eps"])
        torch._foreach_addcdiv_(parameters, m, roots, [-rate for rate in rates])
        if isinstance(penalty, Tensor) or penalty:
            for parameter, root, rate in zip(parameters, roots, rates, strict=True):
                soft_threshold_(parameter, root.reciprocal_().mul_(rate * penalty))
