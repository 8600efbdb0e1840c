"""Compares a GPU with the CPU on a small problem, before `device="auto"` trusts it."""

import numpy as np

from prada_fast.engine.interface import Engine
from prada_fast.engine.runs import Optimizer, Rule
from prada_fast.network import Array, Network


def _results(engine: Engine) -> list[Array]:
    """Reach every kernel: both batch sizes of training, and each kind of pass."""
    rng = np.random.default_rng(0)
    x, (y, weight) = rng.normal(size=(701, 5)), rng.random((2, 701))
    w1 = rng.normal(size=(5, 7)) * (rng.random((5, 7)) < 0.7)
    network = Network.of(w1, rng.normal(size=7), rng.normal(size=7), 0.1, [1, 0, 0, 0, -1])
    rows = engine.load(x, y, weight)
    runs = [engine.start(network, rows, Optimizer(Rule.ADAM, batch, 0.01)) for batch in (99, 701)]
    engine.train(runs, 2)
    return [
        *(run.network.vector() for run in runs),
        engine.loss_and_gradient(network, rows)[1],
        engine.predict(network, rows),
        engine.input_gradients(network, rows),
        engine.normal_equations(network, rows),
    ]


def agrees(engine: Engine, reference: Engine) -> bool:
    pairs = zip(_results(engine), _results(reference), strict=True)
    return all(np.allclose(ours, theirs, rtol=1e-3, atol=1e-3) for ours, theirs in pairs)
