"""Every back end that the conformance tests run on."""

import platform
from contextlib import nullcontext
from pathlib import Path

import pytest

from prada_fast import _native
from tests.support.remote import RemoteBackend, build_server, need, need_programs

CPU_TARGETS = ["portable", "avx2", "avx512", "neon"]
SANITIZED = ["cpu-asan", "cpu-tsan"]
EMULATED = ["emulated-cuda", "emulated-cuda-asan-shuffled", "emulated-cuda-streamed"]
REAL_GPU = ["gpu", "gpu-streamed"]
NAMES = CPU_TARGETS + SANITIZED + EMULATED + REAL_GPU
STREAMING_BUDGET = 8000  # bytes: larger tables go through the pinned buffers, in several slabs


def need_gpu():
    kind, detail = _native.cuda_status()
    if kind != "ready":
        pytest.skip(detail)


def emulated_cuda(budget=0, asan=False, **settings):
    """`settings` are the EMULATOR_ variables of tests/native/emulator."""
    if (platform.system(), platform.machine()) != ("Linux", "x86_64"):
        pytest.skip("the emulator's fibres need x86-64 Linux")
    env = {f"EMULATOR_{name.upper()}": str(value) for name, value in settings.items()}
    return RemoteBackend(build_server("cuda-asan" if asan else "cuda"), str(budget), env=env)


def open_backend(name):
    """Return a context manager."""
    budget = STREAMING_BUDGET if name.endswith("streamed") else 0
    if name in _native.instruction_sets():
        return nullcontext(_native.cpu_backend(name, 3))
    if name in REAL_GPU:
        need_gpu()
        return nullcontext(_native.cuda_backend(budget))
    if name in EMULATED:
        order = {"shuffle": 1} if "shuffled" in name else {}
        return emulated_cuda(budget, asan="asan" in name, **order)
    if name in SANITIZED:
        # ThreadSanitizer cannot map its shadow under some kernels' address randomisation.
        need_programs("setarch")
        return RemoteBackend("setarch", "-R", build_server(name), _native.instruction_sets()[0])
    if name == "neon":
        need_programs("aarch64-linux-gnu-g++", "qemu-aarch64")
        return RemoteBackend("qemu-aarch64", build_server(name), name)
    if "avx2" not in _native.instruction_sets():
        pytest.skip("needs an x86 processor with AVX2")
    need(Path("/usr/include/simde").exists(), "SIMDe (libsimde-dev)")
    return RemoteBackend(build_server(name), name)
