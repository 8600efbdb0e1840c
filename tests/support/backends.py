"""Every back end that the conformance tests run on."""

from contextlib import contextmanager
from pathlib import Path

import pytest

from prada_fast import _native
from tests.support.remote import RemoteBackend, build_server, need, need_programs

NAMES = ["portable", "avx2", "avx512", "neon"]


def _emulated(name):
    if name == "neon":
        need_programs("aarch64-linux-gnu-g++", "qemu-aarch64")
        return RemoteBackend("qemu-aarch64", build_server(name), name)
    if "avx2" not in _native.instruction_sets():
        pytest.skip("needs an x86 processor with AVX2")
    need(Path("/usr/include/simde").exists(), "SIMDe (libsimde-dev)")
    return RemoteBackend(build_server(name), name)


@contextmanager
def open_backend(name):
    if name in _native.instruction_sets():
        yield _native.cpu_backend(name, 3)
        return
    backend = _emulated(name)
    yield backend
    backend.close()
