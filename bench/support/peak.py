"""A loop of nothing but multiply-adds, against which a kernel's share of the core is measured."""

import ctypes
import subprocess
from pathlib import Path

TARGETS = {"avx512": ["-mavx512f", "-mfma"], "avx2": ["-mavx2", "-mfma"]}


def peak_loop(folder, instruction_set=None):
    """Return a function that runs it and gives its flops. By default it has the widest vectors."""
    source, library = Path(__file__).parents[1] / "fma_peak.cpp", folder / "peak.so"
    flags = ["-O2", "-ffp-contract=fast", "-shared", "-fPIC"]
    flags += TARGETS.get(instruction_set, ["-march=native"])
    subprocess.run(["c++", *flags, source, "-o", library], check=True)
    multiply_adds = ctypes.CDLL(library).multiply_adds
    multiply_adds.restype = ctypes.c_double
    return lambda: multiply_adds(
        ctypes.c_long(10**7), ctypes.c_float(0.5), ctypes.byref(ctypes.c_float())
    )
