"""The same Adam steps on the same network, in JAX and torch. Each returns a function that runs
all the batches from the start and gives the mean loss."""

import jax
import jax.numpy as jnp
import numpy as np
import torch
from sklearn.neural_network import MLPRegressor

from bench.support.steps import RATE


def jax_epoch(network, x, y, batch, transposed):
    """jit + scan. `transposed` puts rows along the fast axis, which XLA prefers at some shapes."""
    xs, ys = np.reshape(x, (-1, batch, x.shape[1])), jnp.asarray(y.reshape(-1, batch))
    xs = jnp.asarray(xs.transpose(0, 2, 1) if transposed else xs)
    start = tuple(map(jnp.asarray, (network.w1, network.b1, network.w2, np.float32(network.b2))))

    def loss(parameters, rows, target):
        w1, b1, w2, b2 = parameters
        out = (
            w2 @ jnp.tanh(w1.T @ rows + b1[:, None])
            if transposed
            else jnp.tanh(rows @ w1 + b1) @ w2
        )
        return jnp.mean((out + b2 - target) ** 2)

    def step(state, data):
        parameters, m, v, t = state
        value, gradients = jax.value_and_grad(loss)(parameters, *data)
        m = jax.tree.map(lambda m, g: 0.9 * m + 0.1 * g, m, gradients)
        v = jax.tree.map(lambda v, g: 0.999 * v + 0.001 * g * g, v, gradients)
        rate = RATE * jnp.sqrt(1 - 0.999**t) / (1 - 0.9**t)
        moved = jax.tree.map(lambda p, m, v: p - rate * m / (jnp.sqrt(v) + 1e-8), parameters, m, v)
        return (moved, m, v, t + 1), value

    @jax.jit
    def epoch(parameters, xs, ys):
        zeros = jax.tree.map(jnp.zeros_like, parameters)
        state, losses = jax.lax.scan(step, (parameters, zeros, zeros, 1.0), (xs, ys))
        return state[0], losses.mean()

    return lambda: float(epoch(start, xs, ys)[1])


def torch_epoch(network, x, y, batch, compiled):
    torch.set_num_threads(1)
    xs = torch.tensor(np.ascontiguousarray(x)).split(batch)
    ys = torch.tensor(y).split(batch)

    def loss(w1, b1, w2, b2, rows, target):
        return torch.nn.functional.mse_loss(torch.addmm(b1, rows, w1).tanh() @ w2 + b2, target)

    if compiled:
        torch.compiler.reset()
        loss = torch.compile(loss, dynamic=False, fullgraph=True)

    def epoch():
        arrays = network.w1, network.b1, network.w2, np.float32(network.b2)
        parameters = [torch.tensor(array, requires_grad=True) for array in arrays]
        adam, total = torch.optim.Adam(parameters, RATE, fused=True), 0.0
        for rows, target in zip(xs, ys, strict=True):
            adam.zero_grad()
            value = loss(*parameters, rows, target)
            value.backward()
            adam.step()
            total += value.item()
        return total / len(xs)

    return epoch


def sklearn_epoch(network, x, y, batch):
    """Its start is its own, so only the work is the same."""
    rows = np.ascontiguousarray(x)

    def epoch():
        model = MLPRegressor(
            hidden_layer_sizes=[network.n_units],
            activation="tanh",
            alpha=0,
            batch_size=batch,
            shuffle=False,
            random_state=0,
        )
        return 2 * model.partial_fit(rows, y).loss_

    return epoch
