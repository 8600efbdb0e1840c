"""Finds an nvcc that can build this folder, for setup.py."""

import os
import re
import shutil
import subprocess
import sys

OLDEST = 11, 8  # the first with cudaLaunchKernelEx


def _version(nvcc: str) -> tuple[int, ...]:
    said = subprocess.run([nvcc, "--version"], capture_output=True, text=True).stdout
    found = re.search(r"release (\d+)\.(\d+)", said)
    return tuple(map(int, found.groups())) if found else (0, 0)


def find_nvcc() -> tuple[str | None, str]:
    """Return its path, or None and the reason. PRADA_FAST_CUDA is "off", or architectures such as
    "80,90", which make a missing nvcc an error, or unset."""
    wanted = os.environ.get("PRADA_FAST_CUDA", "").lower()
    if wanted in ("off", "0"):
        return None, "PRADA_FAST_CUDA was off"
    home, reason = os.environ.get("CUDA_HOME"), "nvcc was not under CUDA_HOME or on the PATH"
    for nvcc in filter(
        None, [home and shutil.which("nvcc", path=f"{home}/bin"), shutil.which("nvcc")]
    ):
        if (version := _version(nvcc)) >= OLDEST:
            return nvcc, ""
        reason = "nvcc was {}.{}, and {}.{} or later is needed".format(*version, *OLDEST)
    if wanted:
        sys.exit(f"PRADA_FAST_CUDA is {wanted!r}, but {reason}")
    return None, reason
