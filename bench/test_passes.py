"""Prediction, the normal equations and the sums by cell, beside NumPy and BLAS."""

import numpy as np
import pytest
from scipy.linalg import blas

from bench.conftest import cores
from prada_fast import PradaRegressor
from prada_fast.engine import make_engine
from prada_fast.engine.store import PARTS, Columns, Store
from prada_fast.losses import SquaredError
from prada_fast.network import Network


@pytest.fixture(scope="module")
def model(yardstick):
    X, y = yardstick.smoke(10_000, np.random.default_rng(0))
    return PradaRegressor(n_jobs=1, random_state=0).fit(X.to_numpy(float), y)


def in_numpy(model, x, dtype, block):
    """The peer is spared the encoding: it gets the columns that the network reads."""
    net, x = model.network_, np.ascontiguousarray(model.encode(x), dtype)
    w1, b1, w2, slopes = (values.astype(dtype) for values in (net.w1, net.b1, net.w2, net.slopes))

    def of_block(rows):
        hidden = rows @ w1
        hidden += b1
        return np.tanh(hidden, out=hidden) @ w2 + rows @ slopes + net.b2

    def predict():
        output = np.concatenate([of_block(x[i : i + block]) for i in range(0, len(x), block)])
        return model.target_offset_ + model.target_scale_ * output

    return predict


def test_predicting_a_million_rows(race, report, model):
    x = np.random.default_rng(0).normal(size=(1_000_000, 11)).astype(np.float32)
    peers = {
        "NumPy (float64, all rows at once)": [in_numpy(model, x, np.float64, len(x))],
        "NumPy (float32, in cached blocks)": [
            in_numpy(model, x, np.float32, n) for n in (1024, 8192)
        ],
    }
    for variants in peers.values():
        np.testing.assert_allclose(variants[0](), model.predict(x), atol=1e-3)
    with cores(1):
        seconds, ratios = race(lambda: model.predict(x), peers, rounds=15)
    report("predict, 1M rows", "million rows a second", 1 / seconds)
    for name, ratio in ratios.items():
        report("predict, 1M rows", f"times {name}", ratio)


def test_predicting_one_row(race, report, model):
    x = np.random.default_rng(0).normal(size=(1000, 11))
    assert model.predict(x[:1]) == model.predict(x)[0]
    seconds, _ = race(lambda: [model.predict(row) for row in x[:, None]], {}, rounds=30)
    report("predict, one array row", "µs", seconds * 1e6 / len(x))


def test_normal_equations(race, report):
    rng, rows, units = np.random.default_rng(0), 40_000, 75
    mask = np.argsort(rng.random((11, units)), axis=0) < 2
    network = Network.of(rng.normal(size=mask.shape) * mask, *rng.normal(size=(2, units)), 0)
    x, y = rng.normal(size=(11, rows)).astype(np.float32), rng.normal(size=rows).astype(np.float32)
    unit, column = np.nonzero(mask.T)

    def with_blas(block):
        gram = 0.0
        for i in range(0, rows, block):
            part = x[:, i : i + block]
            a = np.tanh(network.w1.T @ part + network.b1[:, None])
            slope = (1 - a * a) * network.w2[:, None]
            residual = y[i : i + block] - network.w2 @ a
            columns = np.vstack(
                [slope[unit] * part[column], slope, a, np.ones_like(residual), residual]
            )
            gram += blas.ssyrk(1 / rows, columns.T, trans=1)
        return gram

    engine = make_engine("cpu", 1)
    loaded = engine.load(x.T, y)
    np.testing.assert_allclose(
        np.triu(engine.normal_equations(network, loaded)), with_blas(1024), atol=1e-3
    )
    with cores(1):
        peers = {"BLAS": [lambda n=n: with_blas(n) for n in (256, 1024, rows)]}
        _, ratios = race(lambda: engine.normal_equations(network, loaded), peers, rounds=15)
    report(
        f"normal equations, {network.n_parameters} parameters", "times J and BLAS", ratios["BLAS"]
    )


@pytest.mark.parametrize("sides", [1, 2])
def test_sums_by_cell(race, report, sides):
    rng, count, cells = np.random.default_rng(0), 10_000_000, 64**sides
    y, part = rng.random(count, "f"), rng.integers(PARTS, size=count, dtype="u1")
    codes = {side: rng.integers(64, size=count, dtype="u1") for side in range(sides)}
    store = Store.of(Columns(part, y, np.zeros((1, count), "f"), None, codes))
    store.reweigh(SquaredError(), 0)
    steps = [(side, np.arange(64, dtype="i4") * 64**side) for side in range(sides)]
    # The peer is spared working out the cells, and converting its arrays.
    cell = part.astype(int) * cells + sum(by[codes[side]] for side, by in steps)
    pulls, curvatures = y.astype(float), np.ones(count)
    as_many_bytes = np.ones(count * (9 + sides) // 8, np.int64)

    def with_bincount():
        return [np.bincount(cell, values, PARTS * cells) for values in (pulls, curvatures)]

    sums, scales = store.sums(steps, cells, PARTS, True)
    np.testing.assert_allclose(sums[:-1].reshape(-1, 2).T / np.c_[[*scales]], with_bincount(), 1e-5)
    peers = {"numpy.bincount": [with_bincount], "reading": [as_many_bytes.max]}
    with cores(1):
        seconds, ratios = race(lambda: store.sums(steps, cells, PARTS, True), peers)
    work = f"sums of 10M rows in {cells:,} cells"
    report(work, "nanoseconds for a row and term", 1e9 * seconds / count)
    report(work, "times numpy.bincount", ratios["numpy.bincount"])
    report(work, "% of the memory's limit", 100 * ratios["reading"])
