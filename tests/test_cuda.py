"""The CUDA back end beyond the conformance tests of test_kernels.py."""

import re
from contextlib import suppress

import numpy as np
import pytest

from prada_fast import PaperSchedule, PradaRegressor, _native
from prada_fast.engine import Engine, devices, make_engine
from prada_fast.engine.self_check import agrees
from prada_fast.training.auto import grow, path
from tests.support.backends import emulated_cuda, open_backend
from tests.support.cases import assert_close, make_case
from tests.support.remote import ROOT

BARRIERS = [
    f"{source.name}:{number}"
    for source in sorted((ROOT / "csrc" / "cuda").glob("*.cu*"))
    for number, line in enumerate(source.read_text().splitlines(), start=1)
    if re.match(r"\s*__syncthreads\(\);", line)
]


@pytest.fixture
def as_gpu(monkeypatch):
    """Make a back end, or a status alone, what the package finds."""

    def install(backend=None, status=("ready", "emulator")):
        monkeypatch.setattr(_native, "cuda_status", lambda: status)
        monkeypatch.setattr(_native, "cuda_backend", lambda budget: backend)

    devices.gpu_is_trusted.cache_clear()
    yield install
    devices.gpu_is_trusted.cache_clear()


@pytest.mark.parametrize("name", ["emulated-cuda", "emulated-cuda-asan-shuffled", "gpu"])
@pytest.mark.parametrize("schedule", ["auto", "paper"])
def test_a_whole_fit(name, schedule, as_gpu, monkeypatch):
    for module, setting, fewer in [(path, "DENSE_STEPS", 100), (path, "PATH_STEPS", 10)]:
        monkeypatch.setattr(module, setting, fewer)
    for setting in ("DRAWN", "COPIED", "KEPT", "VARIED"):
        monkeypatch.setattr(grow, setting, 12)
    if schedule == "paper":
        schedule = PaperSchedule(0.03, 2, (150, 150, 5, 0), 128, n_init=2, learning_rate=0.03)
    rng = np.random.default_rng(0)
    X = rng.uniform(-2, 2, (128, 3))
    y = np.tanh(3 * X[:, 0]) + 0.5 * X[:, 1] + rng.normal(0, 0.05, 128)
    model = PradaRegressor(4, schedule=schedule, device="cuda", random_state=0)
    with open_backend(name) as backend:
        as_gpu(backend)
        on_gpu = model.fit(X, y).predict(X)
    assert model.feature_importances_[2] < 1e-3
    assert np.mean((on_gpu - y) ** 2) < 0.01
    assert_close(on_gpu, model.set_params(device="cpu").predict(X))


def matches_the_cpu(**settings):
    network, *arrays = make_case(0, 300, 5, 40)

    def results(engine):
        rows = engine.load(*arrays)
        return engine.loss_and_gradient(network, rows)[1], engine.normal_equations(network, rows)

    with emulated_cuda(shuffle=1, **settings) as backend:
        pairs = zip(results(Engine(backend)), results(make_engine("cpu")), strict=True)
        return all(np.allclose(ours, theirs, atol=1e-4) for ours, theirs in pairs)


@pytest.mark.parametrize("barrier", BARRIERS)
def test_the_emulator_notices_each_missing_barrier(barrier):
    assert matches_the_cpu(skip_barrier="none")
    with suppress(RuntimeError):  # reading an index before it is written crashes the server
        assert not matches_the_cpu(skip_barrier=barrier)


@pytest.mark.parametrize(("code", "kind"), [(0, 0), (35, 2), (100, 3), (3, 4)])
def test_the_runtimes_answers_become_a_status(code, kind):
    with emulated_cuda(status=code) as backend:
        assert np.frombuffer(backend.call("status")[0], np.int64) == kind


def test_running_out_of_device_memory_says_what_to_do(capfd):
    network, *arrays = make_case(0, 300, 5, 40)
    with pytest.raises(RuntimeError, match="code 1"), emulated_cuda(memory=50_000) as backend:
        Engine(backend).normal_equations(network, Engine(backend).load(*arrays))
    assert re.search("out of memory.*device='cpu'", capfd.readouterr().err)


def test_asking_for_a_gpu_that_is_not_there_names_the_cause():
    kind, detail = _native.cuda_status()
    if kind == "ready":
        pytest.skip("there is a GPU")
    assert kind in ("not built", "no driver", "no device")
    with pytest.raises(RuntimeError, match=re.escape(f"({kind}): {detail}")):
        PradaRegressor(device="cuda").fit([[0], [1]], [0, 1])


def test_auto_takes_a_gpu_that_passes_its_check(as_gpu):
    with emulated_cuda() as backend:
        as_gpu(backend)
        assert agrees(Engine(backend), make_engine("cpu"))
        assert make_engine("auto")._backend is backend


def test_auto_warns_once_and_uses_the_cpu_when_the_check_fails(as_gpu, recwarn):
    with emulated_cuda(skip_barrier=BARRIERS[0]) as backend:
        as_gpu(backend)
        assert all(make_engine("auto")._backend is not backend for _ in range(2))
    assert ["differ from the CPU's" in str(warning.message) for warning in recwarn] == [True]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kind", ["not built", "no driver", "no device"])
def test_auto_is_quiet_without_a_gpu(as_gpu, kind):
    as_gpu(status=(kind, "none"))
    assert isinstance(make_engine("auto")._backend, _native.Backend)
