"""Runs the command's fit in processes of its own."""

import os
import subprocess
import sys
import time

FIT = ["-m", "prada_fast", "fit", "rows", "--target", "y", "--max-order", "1", "--jobs", "1"]
PATIENCE = 300  # seconds; only so that a hang fails instead of blocking


def write_rows(folder, X, y):
    """Two files of very different sizes, and from different ranges."""
    (folder / "rows").mkdir()
    rows, cut = X.assign(y=y).sort_values("x2"), len(y) * 6 // 7
    rows[:cut].to_parquet(folder / "rows" / "a.parquet")
    rows[cut:].to_parquet(folder / "rows" / "b.parquet")


def start(folder, name, **env):
    command = [sys.executable, *FIT, "--out", f"{name}.json", "--checkpoint", name]
    return subprocess.Popen(
        command, cwd=folder, env=os.environ | env, stderr=subprocess.PIPE, text=True
    )


def wait_for_step(folder, name, count, process):
    deadline = time.monotonic() + PATIENCE
    while len(list((folder / name).rglob("*.step"))) < count:
        assert process.poll() is None
        assert time.monotonic() < deadline
        time.sleep(0.005)


def finish(process):
    return process.communicate(timeout=PATIENCE)[1], process.returncode
