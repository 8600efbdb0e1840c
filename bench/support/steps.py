"""The network, the rows and our own training steps that the step benchmarks share."""

import numpy as np

from prada_fast.engine import Optimizer, Rule, make_engine
from prada_fast.losses import SquaredError
from prada_fast.network import Network

SHAPES = [(5, 50, 256), (11, 100, 2048), (13, 77, 5000), (11, 100, 8192), (11, 100, 65536)]
ROWS, RATE = 2**18, 1e-3


def problem(inputs, units, rows=ROWS):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(inputs, rows)).astype(np.float32).T
    w1, w2 = rng.normal(0, inputs**-0.5, (inputs, units)), rng.normal(0, 0.1, units)
    return Network.of(w1, np.zeros(units), w2, 0.0), x, np.sin(x[:, 0]) + x[:, 1] ** 2


def our_epoch(network, x, y, batch, threads=1, device="cpu", loss=None, rough=False):
    engine = make_engine(device, threads).with_loss(loss or SquaredError())
    rows = engine.load(x, y)

    def epoch():
        run = engine.start(network, rows, Optimizer(Rule.ADAM, batch, RATE, rough_tanh=rough))
        engine.train([run], len(x) // batch)
        return run.loss

    return epoch
