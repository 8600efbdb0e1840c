"""Compares a GPU with the CPU on a small problem, before `device="auto"` trusts it."""

import numpy as np

from prada_fast.engine.bundles import UNITS as BUNDLE_UNITS
from prada_fast.engine.bundles import Bundle, BundleRun, Link
from prada_fast.engine.interface import Engine
from prada_fast.engine.runs import Optimizer, Rule
from prada_fast.engine.store import Columns, Store
from prada_fast.losses import Logistic, Quantile, Tweedie
from prada_fast.network import Array, Network

COLUMNS, UNITS = 40, 35  # more than a GPU block holds at a time, of either
LEVELS, BATCH = 41, 300  # a batch is more than a block's rows, and a table waits for two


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


def _results_by_level(engine: Engine) -> list[Array]:
    """Reach the kernels that read a category's codes: links by level, and bundles."""
    rng = np.random.default_rng(0)
    x, (y, weight) = rng.normal(size=(3, 521)).T, rng.random((2, 521))
    x[:, 2] = rng.integers(LEVELS, size=len(x))
    rows = engine.load(np.asfortranarray(x), y, weight)
    by_level = np.full((3, 2), None)
    by_level[2, 0], by_level[2, 1] = rng.normal(size=(2, LEVELS))
    network = Network.of(rng.normal(size=(3, 2)), [0, 1], [1, -1], 0, by_level=by_level)

    def bundle(*links: Link) -> Bundle:
        ones = np.ones(2 + sum(max(link.levels, 1) for link in links))
        theta = rng.normal(0, 0.3, (len(ones), BUNDLE_UNITS)).astype(np.float32)
        return Bundle(links, theta, ones, 0.01 * ones, 0.5 * ones)

    bundles = [bundle(Link(0), Link(1)), bundle(Link(0), Link(2, LEVELS))]
    penalty = np.full((2, BUNDLE_UNITS), 0.1)
    run = BundleRun(bundles, batch=BATCH, horizon=9, rate=0.1, penalty=penalty)
    engine.train_bundles(run, rows, 3)
    return [
        engine.loss_and_gradient(network, rows)[1],
        engine.predict(network, rows),
        engine.input_gradients(network, rows),
        engine.normal_equations(network, rows),
        run.bundles.theta,
        run.m * BATCH,  # Adam's steps would hide a gradient of the wrong size
        engine.bundle_scores(run.bundles, rows),
    ]


def _results_of_a_store(engine: Engine) -> list[Array]:
    """Reach its kernels, with few cells, which a block sums by itself, and with many."""
    rng, count, found = np.random.default_rng(0), 5003, []
    y, weight, scores = rng.random((3, count), np.float32)
    codes: dict[int, Array] = {
        0: rng.integers(3, size=count, dtype="u1"),
        1: rng.integers(900, size=count, dtype="u2"),
    }
    rows = Columns(rng.integers(16, size=count, dtype="u1"), y, scores[None], weight, codes)
    store = Store.of(rows, engine)
    steps = [(0, np.arange(3, dtype="i4")), (1, 3 * np.arange(900, dtype="i4"))]
    found.append(np.array(store.reweigh(Logistic(), 0)) / count)
    store.add(steps, rng.normal(0, 0.1, 2700))
    for cells, scales in (store.sums(steps[:1], 3, 8, True), store.sums(steps, 2700, 2, False)):
        found.append(cells / scales)
    return [*found, store.twin().sample(count).scores]


def agrees(engine: Engine, reference: Engine) -> bool:
    found = (
        [*_results(own), *_results_by_level(own), *_results_of_a_store(own)]
        for own in (engine, reference)
    )
    pairs = zip(*found, strict=True)
    return all(np.allclose(ours, theirs, rtol=1e-3, atol=1e-3) for ours, theirs in pairs)
