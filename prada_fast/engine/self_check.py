"""Compares a GPU with the CPU on a small problem, before `device="auto"` trusts it."""

import numpy as np

from prada_fast.engine.interface import Engine
from prada_fast.engine.runs import Optimizer, Rule
from prada_fast.losses import Logistic, Quantile, Tweedie
from prada_fast.network import Array, Network


def _results(engine: Engine) -> list[Array]:
    """Reach every kernel: both batch sizes of training, each kind of pass, and each loss."""
    rng = np.random.default_rng(0)
    x, (y, weight) = rng.normal(size=(701, 5)), rng.random((2, 701))
    w1 = rng.normal(size=(5, 7)) * (rng.random((5, 7)) < 0.7)
    network = Network.of(w1, rng.normal(size=7), rng.normal(size=7), 0.1, [1, 0, 0, 0, -1])
    rows = engine.load(x, y, weight)
    runs = [engine.start(network, rows, Optimizer(Rule.ADAM, batch, 0.01)) for batch in (99, 701)]
    engine.train(runs, 2)
    others = (engine.with_loss(loss) for loss in (Logistic(), Tweedie(1.5), Quantile(0.3, 0.1)))
    shifted = [other.load(x, y, weight, offset=y - weight) for other in others]
    return [
        *(engine.loss_and_gradient(network, own)[1] for own in shifted),
        *(engine.normal_equations(network, own) for own in shifted),
        *(run.network.vector() for run in runs),
        engine.loss_and_gradient(network, rows)[1],
        engine.predict(network, rows),
        engine.input_gradients(network, rows),
        engine.normal_equations(network, rows),
    ]


def agrees(engine: Engine, reference: Engine) -> bool:
    pairs = zip(_results(engine), _results(reference), strict=True)
    return all(np.allclose(ours, theirs, rtol=1e-3, atol=1e-3) for ours, theirs in pairs)
