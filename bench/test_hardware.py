"""The training step against the machine: its peak, its cores, and growing work."""

import numpy as np
import pytest

from bench.conftest import cores
from bench.support.peak import peak_loop
from bench.support.steps import ROWS, our_epoch, problem
from prada_fast import _native
from prada_fast.network import Network

BATCH = 8192


def test_share_of_the_fma_peak(race, report, tmp_path):
    peak = peak_loop(tmp_path)
    with cores(1):
        _, ratios = race(
            our_epoch(*problem(11, 100), BATCH, rough=True), {"peak": [peak]}, rounds=40
        )
    share = ratios["peak"] * ROWS * (4 * 11 * 100 + 4 * 100) / peak()
    assert share < 1
    report("step, 11 inputs, 100 units, batch 8,192", "% of the FMA peak", 100 * share)
    # For a unit and a row: two for each link, 9 for the rough tanh and 5 for the output weight.
    share = ratios["peak"] * ROWS * 100 * (2 * 11 + 9 + 5) / (peak() / 2)
    report("step, 11 inputs, 100 units, batch 8,192", "% with every operation counted", 100 * share)


@pytest.mark.parametrize(("forced", "best"), [("avx2", "avx512"), ("portable", "avx2")])
def test_a_narrower_instruction_set(race, report, monkeypatch, forced, best):
    if best not in _native.instruction_sets():
        pytest.skip(f"needs {best}")
    epochs = []
    for name in (forced, best):
        monkeypatch.setenv("PRADA_FAST_ISA", name)
        epochs.append(our_epoch(*problem(11, 100), BATCH))
    assert epochs[0]() == pytest.approx(epochs[1](), rel=1e-5)
    with cores(1):
        report(f"{forced} forced", f"times {best}", race(epochs[0], {best: epochs[1:]})[1][best])


@pytest.mark.parametrize("threads", [2, 8])
def test_threads(race, report, threads):
    many, one = (our_epoch(*problem(11, 100), BATCH, count) for count in (threads, 1))
    assert many() == one()
    with cores(2):
        _, ratios = race(many, {"one": [one]}, rounds=40)
    report(f"{threads} threads on 2 cores, batch 8,192", "times one thread", ratios["one"])


def test_the_pruned_teacher(race, report, yardstick):
    teacher, (_, x, y) = Network.of(*yardstick.smoke_teacher()), problem(11, 100)
    idle = (teacher.w2 == 0) | ~teacher.mask.any(axis=0)
    teacher = teacher.take_units(np.argsort(idle)[:100])  # its file has 110 units
    pruned, dense = teacher.compact(), teacher.with_mask(np.ones_like(teacher.mask))
    assert our_epoch(pruned, x, y, ROWS)() == pytest.approx(
        our_epoch(dense, x, y, ROWS)(), rel=1e-4
    )
    with cores(1):
        _, ratios = race(
            our_epoch(pruned, x, y, BATCH), {"dense": [our_epoch(dense, x, y, BATCH)]}, rounds=30
        )
    work = (
        f"step on the pruned smoke teacher ({pruned.n_parameters} "
        f"of {dense.n_parameters:,} parameters)"
    )
    report(work, "times the dense step", ratios["dense"])


@pytest.mark.parametrize("grown", ["rows", "inputs", "units"])
def test_ten_times_the_work(race, report, grown):
    base = {"inputs": 11, "units": 100, "rows": BATCH}
    larger = base | {grown: 10 * base[grown]}
    small, large = (
        our_epoch(*problem(s["inputs"], s["units"], 4 * s["rows"]), s["rows"])
        for s in (base, larger)
    )
    assert 0 < large() < 10
    with cores(1):
        _, ratios = race(large, {"base": [small]}, rounds=30)
    report(f"step with 10 times the {grown}", "times as long", 1 / ratios["base"])
