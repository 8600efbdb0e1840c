"""`make gpu-check` keeps working, although CI has no GPU."""

import os
import subprocess
import sys

from bench.gpu_check import missing_packages
from tests.support.remote import ROOT


def gpu_check(*flags, **environment):
    command = [sys.executable, "-m", "bench.gpu_check", *flags]
    env = os.environ | environment
    return subprocess.run(command, cwd=ROOT, env=env, capture_output=True, text=True)


def test_every_step_passes_on_the_emulator(tmp_path):
    done = gpu_check("--emulator", "--out", tmp_path / "record.md")
    assert done.returncode == 0, done.stderr[-3000:]
    record = (tmp_path / "record.md").read_text()
    assert record.startswith("On the emulator")
    for words in ("passed", "| sums in 256 cells |", "times torch", "| the GPU |"):
        assert words in record


def test_without_a_gpu_it_fails_and_says_why(tmp_path):
    done = gpu_check(PATH=str(tmp_path))
    assert done.returncode
    assert "needs an NVIDIA GPU" in done.stderr


def test_it_names_what_is_missing_or_too_old():
    absent, old = missing_packages(["numpy>=1.2", "no-such-package", "pandas>=99.0"])
    assert absent == "no-such-package"
    assert old.startswith("pandas>=99.0 (there is ")
