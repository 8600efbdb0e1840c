"""Finds an nvcc that can build this folder, for setup.py."""

import os
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

OLDEST = 11, 8  # the first with cudaLaunchKernelEx


def _version(nvcc: str) -> tuple[int, ...]:
    said = subprocess.run([nvcc, "--version"], capture_output=True, text=True).stdout
    found = re.search(r"release (\d+)\.(\d+)", said)
    return tuple(map(int, found.groups())) if found else (0, 0)


def _refusal(nvcc: str) -> str:
    """Return why it cannot compile a small file, or nothing. Each nvcc takes only some versions of
    the host's compiler and headers."""
    flags = shlex.split(os.environ.get("NVCCFLAGS", ""))
    with tempfile.TemporaryDirectory() as folder:
        source = Path(folder, "probe.cu")
        source.write_text("#include <functional>\n__global__ void probe() {}\n")
        command = [nvcc, "-std=c++17", *flags, "-c", str(source), "-o", f"{source}.o"]
        done = subprocess.run(command, capture_output=True, text=True, errors="replace")
    if not done.returncode:
        return ""
    found = re.search(r"(?:error|fatal)\s*:\s*(?:#error\W*)?(.+)", done.stderr + done.stdout)
    said = re.sub(r"[^\w .,:;!+/()-]", "", found[1] if found else "no message")  # for a C string
    return f"nvcc could not compile a small file ({said[:200]})"


def find_nvcc() -> tuple[str | None, str]:
    """Return its path, or None and the reason. PRADA_FAST_CUDA is "off", or architectures such as
    "80,90", which make the lack of one an error, or unset."""
    wanted = os.environ.get("PRADA_FAST_CUDA", "").lower()
    if wanted in ("off", "0"):
        return None, "PRADA_FAST_CUDA was off"
    home, reason = os.environ.get("CUDA_HOME"), "nvcc was not under CUDA_HOME or on the PATH"
    for nvcc in filter(
        None, [home and shutil.which("nvcc", path=f"{home}/bin"), shutil.which("nvcc")]
    ):
        if (version := _version(nvcc)) < OLDEST:
            reason = "nvcc was {}.{}, and {}.{} or later is needed".format(*version, *OLDEST)
        elif not (reason := _refusal(nvcc)):
            return nvcc, ""
    if wanted:
        sys.exit(f"PRADA_FAST_CUDA is {wanted!r}, but {reason}")
    return None, reason
