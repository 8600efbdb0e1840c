"""Forward, backward and Adam on one core, beside JAX and torch. Our step is the default fit's, with
the rough tanh."""

from itertools import chain

import numpy as np
import pytest

from bench import peers
from bench.conftest import cores
from prada_fast.engine import Optimizer, Rule, make_engine
from prada_fast.losses import Logistic, Quantile, SquaredError, Tweedie
from prada_fast.network import Network

SHAPES = [(5, 50, 256), (11, 100, 2048), (13, 77, 5000), (11, 100, 8192), (11, 100, 65536)]
ROWS = 2**18


def problem(inputs, units, rows=ROWS):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(inputs, rows)).astype(np.float32).T
    w1, w2 = rng.normal(0, inputs**-0.5, (inputs, units)), rng.normal(0, 0.1, units)
    return Network.of(w1, np.zeros(units), w2, 0.0), x, np.sin(x[:, 0]) + x[:, 1] ** 2


def our_epoch(network, x, y, batch, threads=1, device="cpu", loss=None, rough=False):
    engine = make_engine(device, threads).with_loss(loss or SquaredError())
    rows = engine.load(x, y)

    def epoch():
        run = engine.start(network, rows, Optimizer(Rule.ADAM, batch, peers.RATE, rough_tanh=rough))
        engine.train([run], len(x) // batch)
        return run.loss

    return epoch


@pytest.mark.parametrize(("inputs", "units", "batch"), SHAPES)
def test_step(race, report, inputs, units, batch):
    rows = ROWS // batch * batch
    data = (*problem(inputs, units, rows), batch)
    with cores(1):
        ours = our_epoch(*data, rough=True)
        others = {
            "JAX": [peers.jax_epoch(*data, transposed) for transposed in (False, True)],
            "torch": [peers.torch_epoch(*data, compiled) for compiled in (False, True)],
        }
        for variant in chain(*others.values()):
            assert variant() == pytest.approx(ours(), rel=1e-3)
        others["the step with the exact tanh"] = [our_epoch(*data)]
        others["MLPRegressor"] = [peers.sklearn_epoch(*data)]
        assert others["MLPRegressor"][0]() == pytest.approx(ours(), rel=0.5)
        seconds, ratios = race(ours, others)
    work = f"step, {inputs} inputs, {units} units, batch {batch:,}"
    report(work, "million rows a second", rows / seconds / 1e6)
    for name, ratio in ratios.items():
        report(work, f"times {name}", ratio)


@pytest.mark.parametrize(("inputs", "units", "batch"), SHAPES[:2])
@pytest.mark.parametrize(
    "loss", [Logistic(), Tweedie(1.0), Quantile(0.9)], ids=lambda own: own.name
)
def test_step_under_another_loss(race, report, loss, inputs, units, batch):
    network, x, y = problem(inputs, units)
    data = network, x, (y > 1).astype("f"), batch
    with cores(1):
        ours, engine = our_epoch(*data, loss=loss), make_engine("cpu", 1).with_loss(loss)
        assert ours() < engine.deviance(network, engine.load(*data[1:3]))
        _, ratios = race(ours, {"squared": [our_epoch(*data)]})
    report(
        f"{loss.name} step, {inputs} inputs, {units} units",
        "times the squared step's rate",
        ratios["squared"],
    )
