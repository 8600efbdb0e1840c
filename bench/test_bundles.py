"""The kernel that trains bundles, on one core, beside JAX and the core's limit.

The model is generated: 45 bundles, most of which read a category of 1,458 levels.
"""

from typing import NamedTuple

import numpy as np
import pytest

from bench.conftest import cores
from bench.support.bundle_peers import jax_steps, update_period
from bench.support.peak import peak_loop
from prada_fast import _native
from prada_fast.engine import make_engine
from prada_fast.engine.bundles import UNITS, W2, Bundle, BundleRun, Link
from prada_fast.engine.devices import instruction_set
from prada_fast.training import choices

BATCH, MOST_STEPS, LEVELS, NUMBERS = 1024, 240, 1458, 6


class Model(NamedTuple):
    name: str
    bundles: list
    penalty: np.ndarray
    x: np.ndarray
    y: np.ndarray

    def start(self):
        steps = min(len(self.x) // BATCH // 12 * 12, MOST_STEPS)  # whole periods of a table
        return BundleRun(
            self.bundles,
            batch=BATCH,
            horizon=steps,
            rate=choices.DRAWING_RATE,
            penalty=self.penalty,
        )

    def our_steps(self):
        """Return a function that trains from the start, and gives the first batch's scores."""
        engine = make_engine("cpu", 1)
        rows, first = engine.load(self.x, self.y), engine.load(self.x[:BATCH].copy(order="F"))
        run = self.start()
        theta = run.bundles.theta.copy()

        def steps(count=run.horizon):
            run.first, run.bundles.theta[:], run.m[:], run.v[:], run.gradient[:] = 0, theta, 0, 0, 0
            if count:
                engine.train_bundles(run, rows, count)
            return engine.bundle_scores(run.bundles, first)

        return steps

    def operations(self):
        """Of one step. A unit and a row take two for each link, 9 for the rough tanh and 5 for the
        output weight, as in the dense step. A weight's update takes 14."""
        links = [link for bundle in self.bundles for link in bundle.links]
        lines = sum(max(own.levels, 1) / update_period(own.levels, BATCH) for own in links)
        count = len(self.bundles)
        return UNITS * (BATCH * (2 * len(links) + 14 * count) + 14 * (lines + 2 * count))


def generated():
    rng, count, bundles = np.random.default_rng(0), 1 << 18, []
    x = np.array(
        [*rng.normal(size=(NUMBERS, count)), *rng.integers(LEVELS, size=(2, count))], "f"
    ).T
    y = np.sin(x[:, 0] + x[:, NUMBERS]) + x[:, 1] * x[:, 2] + rng.normal(size=count)
    for place in range(45):
        links = [Link(column) for column in range(place % 4, place % 4 + 1 + place % 3)]
        links += [Link(NUMBERS, LEVELS)] * (place % 5 > 0)
        theta = rng.normal(0, 0.5, (2 + sum(max(link.levels, 1) for link in links), UNITS))
        theta[W2] *= 0.02
        rates, decays, bounds = np.outer([1, 1e-5, np.inf], np.ones(len(theta)))
        rates[W2] = 0.02
        bundles.append(Bundle(links, theta.astype("f"), rates, decays, bounds))
    return Model("generated", bundles, np.full((45, UNITS), 1e-4), x, y.astype("f"))


@pytest.fixture(scope="module")
def model():
    return generated()


def title(model, isa):
    return f"step of {len(model.bundles)} bundles ({model.name}), batch {BATCH:,}, {isa}"


def test_bundles_beside_jax(race, report, model):
    with cores(1):
        ours, run = model.our_steps(), model.start()
        peers = [jax_steps(model.bundles, run, model.x, model.y, own) for own in (False, True)]
        before, after = ours(0), ours()
        for peer in peers:
            assert np.std(peer() - after) < 0.05 * np.std(after - before)
        seconds, ratios = race(ours, {"JAX": peers}, rounds=5)
    work = title(model, instruction_set())
    report(work, "million rows a second", run.horizon * BATCH / seconds / 1e6)
    report(work, "times JAX", ratios["JAX"])


@pytest.mark.parametrize("isa", ["avx512", "avx2"])
def test_bundles_share_of_the_cores_limit(race, report, model, monkeypatch, tmp_path, isa):
    if isa not in _native.instruction_sets():
        pytest.skip(f"needs {isa}")
    monkeypatch.setenv("PRADA_FAST_ISA", isa)
    peak = peak_loop(tmp_path, isa)
    with cores(1):
        _, ratios = race(model.our_steps(), {"peak": [peak]}, rounds=20)
    share = ratios["peak"] * model.start().horizon * model.operations() / (peak() / 2)
    assert 0 < share < 1.5  # some cores add and compare beside their multipliers
    report(title(model, isa), "% with every operation counted", 100 * share)
