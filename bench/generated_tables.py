"""The default fit on generated data, on one core.

python -m bench.generated_tables [--data FOLDER]
"""

import argparse
import time
from typing import NamedTuple

import numpy as np

from bench.support.data_folder import add_data_argument, load_yardstick
from bench.support.markdown import table
from prada_fast import PradaRegressor
from prada_fast.datasets import make_legendre


class Outcome(NamedTuple):
    mse: float
    seconds: float
    terms: set
    lines: set


def measure(X, y, X_test, y_test, seed):
    start = time.perf_counter()
    model = PradaRegressor(n_jobs=1, random_state=seed, verbose=False).fit(X, y)
    seconds = time.perf_counter() - start
    terms = {frozenset(c.features) for c in model.components_}
    lines = {frozenset(c.features) for c in model.components_ if c.is_linear}
    return Outcome(np.mean((model.predict(X_test) - y_test) ** 2), seconds, terms, lines)


def repeated(draw, rows, seeds):
    rngs = map(np.random.default_rng, range(seeds))
    return [measure(*draw(rows, rng), *draw(50_000, rng), seed) for seed, rng in enumerate(rngs)]


def sets(*terms):
    return {frozenset(f"x{i}" for i in term) for term in terms}


def noise(n, rng):
    return rng.normal(size=(n, 20)), rng.normal(size=n)


def linear(n, rng):
    X = 0.55 * rng.normal(size=(n, 8)) + 0.83 * rng.normal(size=(n, 1))
    return X, X[:, :5] @ [1, -2, 0.5, 0.3, 0.1] + rng.normal(0, 0.3, n)


def friedman(n, rng):
    X = rng.random((n, 100))
    y = 10 * np.sin(np.pi * X[:, 0] * X[:, 1]) + 20 * (X[:, 2] - 0.5) ** 2 + X[:, 3:5] @ [10, 5]
    return X, y + rng.normal(size=n)


def product(order):
    def draw(n, rng):
        X = rng.normal(size=(n, 10))
        return X, X[:, :order].prod(axis=1) + rng.normal(0, 0.1, n)

    return draw


def kinks(n, rng):
    real = rng.uniform(-1, 1, (n, 3))
    y = np.abs(real[:, 0]) + (real[:, 1] > 0.2) + np.maximum(real[:, 2], 0)
    return np.hstack([real, real + rng.normal(0, 0.2, real.shape)]), y + rng.normal(0, 0.1, n)


GENERATED = [
    (
        "Legendre",
        (lambda n, rng: make_legendre(n, random_state=rng), 1000, 20),
        "exactly the four components, x1 linear",
        lambda o: o.terms == sets([1], [2], [3], [4]) and o.lines == sets([1]),
    ),
    ("noise, 20 columns", (noise, 2000, 10), "no component", lambda o: not o.terms),
    ("linear, correlated", (linear, 2000, 10), "lines only", lambda o: o.terms == o.lines != set()),
    (
        "Friedman #1, 95 idle columns",
        (friedman, 2000, 10),
        "only x0 to x4, and only x0 with x1",
        lambda o: o.terms - sets([0], [1]) == sets([0, 1], [2], [3], [4]),
    ),
    ("x0·x1, 10 columns", (product(2), 2000, 5), "found", lambda o: sets([0, 1]) <= o.terms),
    ("x0·x1·x2, 10 columns", (product(3), 5000, 5), "found", lambda o: sets([0, 1, 2]) <= o.terms),
    (
        "kinks and a step, noisy copies",
        (kinks, 3000, 10),
        "only the three curves",
        lambda o: o.terms == sets([0], [1], [2]),
    ),
]


def generated_rows(yardstick):
    def row(name, rows, outcomes, structure):
        mse, seconds = np.mean([outcome[:2] for outcome in outcomes], axis=0)
        return name, f"{rows:,}", f"{mse:.4f}", structure, f"{seconds:.2f}"

    for name, (draw, rows, seeds), wanted, is_right in GENERATED:
        outcomes = repeated(draw, rows, seeds)
        yield row(name, rows, outcomes, f"{wanted}: {sum(map(is_right, outcomes))} of {seeds}")
    if yardstick:
        outcomes, truth = repeated(yardstick.smoke, 10_000, 5), yardstick.smoke_components()
        true, false = np.mean([(len(o.terms & truth), len(o.terms - truth)) for o in outcomes], 0)
        yield row("smoke teacher", 10_000, outcomes, f"{true:.1f} of 16 true, {false:.1f} false")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    add_data_argument(parser)
    arguments = parser.parse_args()
    yardstick = load_yardstick(arguments.data)
    table(["data", "rows", "test MSE", "structure", "seconds"], generated_rows(yardstick))
