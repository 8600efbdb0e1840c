"""Compares a GPU with the CPU on a small problem, before `device="auto"` trusts it."""

import numpy as np

from prada_fast.engine.interface import Engine
from prada_fast.engine.runs import Optimizer, Rule
from prada_fast.losses import Logistic, Quantile, Tweedie
from prada_fast.network import Array, Network

COLUMNS, UNITS = 40, 35  # more than a GPU block holds at a time, of either


def _results(engine: Engine) -> list[Array]:
    """Reach every kernel: each rule at both batch sizes, each kind of pass, and each loss."""
    rng = np.random.default_rng(0)
    x, (y, weight) = rng.normal(size=(521, COLUMNS)), rng.random((2, 521))
    w1 = rng.normal(size=(COLUMNS, UNITS)) * (rng.random((COLUMNS, UNITS)) < 0.07)
    slopes = np.eye(COLUMNS)[0] - np.eye(COLUMNS)[-1]
    network = Network.of(w1, rng.normal(size=UNITS), rng.normal(0, 0.3, UNITS), 0.1, slopes)
    few, rows = network.take_units(np.arange(5)), engine.load(x, y, weight)
    runs = [
        engine.start(network, rows, Optimizer(rule, batch, 0.01), network.flatten(w1=0.3, w2=0.3))
        for rule in Rule
        for batch in (99, 521)
    ]
    engine.train(runs, 2)
    others = (engine.with_loss(loss) for loss in (Logistic(), Tweedie(1.5), Quantile(0.3, 0.1)))
    shifted = [other.load(x, y, weight, offset=y - weight) for other in others]
    return [
        *(engine.loss_and_gradient(network, own)[1] for own in shifted),
        *(engine.normal_equations(few, own) for own in shifted),
        *(run.network.vector() for run in runs),
        engine.loss_and_gradient(network, rows)[1],
        engine.predict(network, rows),
        engine.input_gradients(network, rows),
        engine.normal_equations(few, rows),
        engine.group_outputs(network, rows, np.arange(UNITS) % 3, np.zeros(COLUMNS, int), 3),
        *engine.candidate_products(few, rows, network, pairs=False),
        *engine.candidate_products(few, rows, network, pairs=True),
    ]


def agrees(engine: Engine, reference: Engine) -> bool:
    pairs = zip(_results(engine), _results(reference), strict=True)
    return all(np.allclose(ours, theirs, rtol=1e-3, atol=1e-3) for ours, theirs in pairs)
