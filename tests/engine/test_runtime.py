"""Threads, signals, forks, large offsets and the choice of instruction set."""

import multiprocessing
import os
import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from threadpoolctl import threadpool_limits

from prada_fast import PradaRegressor, _native, show_config
from prada_fast.datasets import make_legendre
from prada_fast.engine import Optimizer, Rule, make_engine
from prada_fast.network import Network
from tests.support.cases import assert_close, make_case, quick_paper


def large_batch_results(threads):
    engine = make_engine("cpu", threads)
    network, *arrays = make_case(0, 20_011, 11, 53, weighted=True)
    rows = engine.load(*arrays)
    run = engine.start(network, rows, Optimizer(Rule.ADAM, 8191, 0.01))
    engine.train([run], 7)
    gradient = engine.loss_and_gradient(network, rows)[1]
    small = network.take_units(np.arange(5))
    gram = engine.normal_equations(small, rows)
    cross, _ = engine.candidate_products(small, rows, network, pairs=False)
    results = run.network.vector(), gradient, engine.predict(network, rows), gram, cross
    return np.concatenate(results, axis=None)


def fitted_weights(threads):
    model = quick_paper(n_jobs=threads).set_params(schedule__n_init=3)
    return model.fit(*make_legendre(200, random_state=0)).network_.vector()


def auto_weights(threads):
    model = PradaRegressor(20, n_jobs=threads, random_state=0)
    return model.fit(*make_legendre(5000, random_state=0)).network_.vector()


@pytest.mark.parametrize("work", [large_batch_results, fitted_weights, auto_weights])
@pytest.mark.parametrize("threads", [2, 3, 16])
def test_bits_do_not_depend_on_threads(work, threads):
    with threadpool_limits(1):
        alone = work(1)
    with threadpool_limits(threads):
        assert np.array_equal(alone, work(threads))


@pytest.mark.filterwarnings("ignore:.*fork")
@pytest.mark.parametrize("work", [large_batch_results, fitted_weights, auto_weights])
def test_a_forked_child_can_fit(work):
    in_parent = work(2)
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert np.array_equal(pool.apply_async(work, (2,)).get(timeout=120), in_parent)


@pytest.mark.parametrize("work", [fitted_weights, auto_weights])
def test_two_threads_fit_at_once(work):
    alone = work(1)  # first, so that this thread has been the one to limit BLAS
    with ThreadPoolExecutor(2) as pool:
        first, second = pool.map(work, [2, 2])
    assert np.array_equal(first, second)
    assert np.array_equal(first, alone)


@pytest.mark.parametrize(("n_runs", "batch"), [(1, 64), (1, 20_000), (3, 64)])
def test_an_endless_step_loop_frees_the_gil_and_answers_ctrl_c(n_runs, batch):
    engine = make_engine("cpu", 2)
    network, *arrays = make_case(0, 20_000, 11, 53)
    optimizer = Optimizer(Rule.ADAM, batch, 1e-3)
    runs = [engine.start(network, engine.load(*arrays), optimizer) for _ in range(n_runs)]
    # A shell starts its background jobs with Ctrl-C ignored, and this would then never end.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    # The timer's thread can only send the signal if the loop has let go of the GIL.
    threading.Timer(0.2, os.kill, (os.getpid(), signal.SIGINT)).start()
    with pytest.raises(KeyboardInterrupt):
        engine.train(runs, 10**15)


def test_denormals_are_flushed_only_inside_the_call():
    large_batch_results(2)
    assert np.float32(1e-38) / np.float32(100) > 0


def test_offsets_past_32_bits(tmp_path):
    x = np.memmap(tmp_path / "sparse", np.float32, "w+", shape=(3, 2**31 + 11)).T[-5:]
    x[:] = np.arange(15).reshape(5, 3)
    engine = make_engine("cpu")
    line = Network.of(np.zeros((3, 0)), [], [], 0, [1, 10, 100])
    assert np.array_equal(engine.predict(line, engine.load(x)), x @ line.slopes)


def test_long_sums_keep_their_precision():
    engine, n = make_engine("cpu"), 30_000_001  # a float32 running sum would stall at 2**24
    rows = engine.load(np.broadcast_to(np.float32(1), (n, 1)), np.full(n, 1.1, np.float32))
    loss, gradient = engine.loss_and_gradient(Network.constant(1, 0.0), rows)
    assert_close([loss, *gradient], [1.21, -2.2], 1e-6)


@pytest.mark.parametrize("name", _native.instruction_sets())
def test_the_switch_forces_each_instruction_set(name, monkeypatch, capsys):
    monkeypatch.setenv("PRADA_FAST_ISA", name)
    show_config()
    assert f"instruction set: {name} " in capsys.readouterr().out


def test_the_switch_reaches_the_kernels(monkeypatch):
    if len(_native.instruction_sets()) == 1:
        pytest.skip("this processor has only the portable target")
    best = large_batch_results(1)
    monkeypatch.setenv("PRADA_FAST_ISA", "portable")
    portable = large_batch_results(1)
    assert not np.array_equal(portable, best)  # it has no fused multiply-add
    assert_close(portable, best)


def test_an_instruction_set_that_cannot_run_is_refused(monkeypatch):
    monkeypatch.setenv("PRADA_FAST_ISA", "mmx")
    with pytest.raises(ValueError, match=r"'mmx', but this machine runs only .*portable"):
        make_engine("cpu")


def test_heavy_libraries_are_not_imported():
    code = (
        "import sys; from prada_fast import *; "
        "assert not {'torch', 'matplotlib'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
