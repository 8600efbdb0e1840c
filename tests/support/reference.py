"""The network and its update rules in float64 torch, written without the package's code."""

import math

import numpy as np
import torch


def tensor(values):
    return torch.tensor(np.array(values), dtype=torch.float64)


class Twin:
    def __init__(self, network):
        names = "w1", "b1", "w2", "slopes", "b2"
        self.parameters = [tensor(getattr(network, name)).requires_grad_() for name in names]
        self.mask = torch.tensor(network.mask)
        self.slope_mask = torch.tensor(network.slope_mask)

    def __call__(self, x):
        w1, b1, w2, slopes, b2 = self.parameters
        return torch.tanh(x @ (w1 * self.mask) + b1) @ w2 + x @ (slopes * self.slope_mask) + b2

    def loss(self, x, y, weight=None):
        squares = (self(tensor(x)) - tensor(y)) ** 2
        return (squares if weight is None else squares * tensor(weight)).mean()

    def flat(self, parts=None):
        """The order of Network.vector()."""
        w1, b1, w2, slopes, b2 = parts or self.parameters
        live = [w1.T[self.mask.T], b1, w2, slopes[self.slope_mask], b2.reshape(1)]
        return torch.cat(live).detach().numpy()

    def gradients(self, objective):
        return torch.autograd.grad(objective, self.parameters)

    def jacobian_and_residual(self, x, y):
        """(rows, parameters + 1), by autograd for one row at a time."""

        def predict(parameters, row):
            w1, b1, w2, slopes, b2 = parameters
            return torch.tanh(row @ w1 + b1) @ w2 + row @ slopes + b2

        parameters = [p.detach() for p in self.parameters]
        per_row = torch.func.vmap(torch.func.grad(predict), (None, 0))
        w1, b1, w2, slopes, b2 = per_row(parameters, tensor(x))
        residual = (tensor(y) - self(tensor(x))).detach()
        links, lines = w1.mT[:, self.mask.T], slopes[:, self.slope_mask]
        return torch.column_stack([links, b1, w2, lines, b2, residual]).numpy()


def deviances(name, shape, width, y, score):
    """Each row's, as the textbooks write them."""
    if name == "logistic":
        return 2 * torch.nn.functional.binary_cross_entropy_with_logits(score, y, reduction="none")
    if name == "quantile":
        return 2 * (width * torch.logaddexp(0 * y, (score - y) / width) - shape * (score - y))
    mean, p = score.exp(), shape
    if p == 1:
        return 2 * (torch.xlogy(y, y) - y * score - y + mean)
    if p == 2:
        return 2 * (score - y.log() + y / mean - 1)
    return 2 * (
        y ** (2 - p) / (1 - p) / (2 - p) - y * mean ** (1 - p) / (1 - p) + mean ** (2 - p) / (2 - p)
    )


class Adam:
    """TensorFlow 1's form: epsilon is added to the uncorrected root."""

    def __init__(self, parameters, beta2=0.999):
        self.m = [torch.zeros_like(p) for p in parameters]
        self.v = [torch.zeros_like(p) for p in parameters]
        self.beta2, self.t = beta2, 0

    @torch.no_grad()
    def step(self, parameters, gradients, rate):
        """Move the parameters, and return each one's step size."""
        self.t += 1
        rate *= math.sqrt(1 - self.beta2**self.t) / (1 - 0.9**self.t)
        sizes = []
        for p, g, m, v in zip(parameters, gradients, self.m, self.v, strict=True):
            m.mul_(0.9).add_(0.1 * g)
            v.mul_(self.beta2).add_((1 - self.beta2) * g * g)
            sizes.append(rate / (v.sqrt() + 1e-8))
            p -= sizes[-1] * m
        return sizes


@torch.no_grad()
def shrink_(parameter, threshold):
    parameter.copy_(parameter.sign() * (parameter.abs() - threshold).clamp(min=0))


def batches(n_rows, size, steps):
    starts = range(0, n_rows, size)
    return [slice(starts[s % len(starts)], starts[s % len(starts)] + size) for s in range(steps)]
