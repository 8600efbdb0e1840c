"""What a user waits for."""

import subprocess
import sys
import time

import numpy as np
import pytest

from bench.conftest import cores, seconds_of
from prada_fast import PradaRegressor, _native
from prada_fast.data.features.layout import Layout
from prada_fast.datasets import make_legendre
from prada_fast.engine import make_engine
from prada_fast.interpret.purification import Purifier
from prada_fast.network import Network


def native_share(work):
    """The share of the time spent in our kernels. NumPy and LAPACK do not count."""
    spent = 0.0

    def timed(function):
        def call(*arguments):
            nonlocal spent
            entered = time.perf_counter()
            result = function(*arguments)
            spent += time.perf_counter() - entered
            return result

        return call

    with pytest.MonkeyPatch.context() as patch:
        for name in [name for name in vars(_native.Backend) if not name.startswith("_")]:
            patch.setattr(_native.Backend, name, timed(getattr(_native.Backend, name)))
        seconds = seconds_of(work)
    return spent / seconds


@pytest.mark.parametrize(("name", "rows"), [("Legendre", 1000), ("smoke teacher", 10_000)])
def test_a_default_fit(race, report, request, name, rows):
    def draw(count, seed):
        if name == "Legendre":
            return make_legendre(count, random_state=seed)
        return request.getfixturevalue("yardstick").smoke(count, np.random.default_rng(seed))

    sets, (X_test, y_test) = [draw(rows, seed) for seed in range(3)], draw(50_000, 99)

    def fit_all():
        return [PradaRegressor(random_state=0, verbose=False).fit(*data) for data in sets]

    with cores(2):
        assert all(np.mean((model.predict(X_test) - y_test) ** 2) < 0.011 for model in fit_all())
        seconds, _ = race(fit_all, {}, rounds=2)
        share = native_share(fit_all)
    report(f"default fit, {name}, {rows:,} rows", "seconds on 2 cores", seconds / len(sets))
    report(f"default fit, {name}, {rows:,} rows", "% in our kernels", 100 * share)


def test_purified_terms_of_the_teacher_do_not_cancel(race, report, yardstick):
    X, _ = yardstick.smoke(20_000, np.random.default_rng(0))
    engine, teacher = make_engine("cpu"), Network.of(*yardstick.smoke_teacher()).compact()
    rows = engine.load(X.to_numpy())

    def purify():
        return Purifier(engine, rows, Layout.plain(11)).terms(teacher)

    largest = purify().variances.max() / engine.predict(teacher, rows).var()
    assert largest < 1
    report("purifying the smoke teacher", "seconds", race(purify, {})[0])
    report("purifying the smoke teacher", "of the model's variance in its largest term", largest)


def test_help(race, report):
    def show_help():
        return subprocess.run([sys.executable, "-m", "prada_fast", "--help"], capture_output=True)

    assert b"predict" in show_help().stdout
    report("prada-fast --help", "seconds", race(show_help, {})[0])
