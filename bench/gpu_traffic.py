"""What a fit with device="cuda" asks of the device, counted in the emulator. Nothing is timed.

python -m bench.gpu_traffic --rows 10000 10000000

The emulator runs the drivers but no kernel, and the CPU supplies the results.
"""

import argparse
import tempfile
from copy import deepcopy
from dataclasses import replace
from pathlib import Path
from unittest import mock

from bench.support.markdown import table
from prada_fast import PradaRegressor, _native
from prada_fast.datasets import make_legendre
from prada_fast.engine import devices
from prada_fast.engine.devices import instruction_set, thread_count
from tests.support.backends import emulated_cuda
from tests.support.remote import COUNTS

FILE_ROWS = 1_000_000


class Shadowed:
    """Makes each call on both back ends."""

    def __init__(self, emulator):
        self.emulator = emulator
        self.cpu = _native.cpu_backend(instruction_set(), thread_count(None))

    def room(self):
        return self.emulator.room()

    def load(self, *arguments):
        return self.emulator.load(*arguments), self.cpu.load(*arguments)

    def train(self, jobs):
        copies = [deepcopy(replace(job, rows=None)) for job in jobs]
        self.emulator.train([replace(c, rows=j.rows[0]) for c, j in zip(copies, jobs, strict=True)])
        return self.cpu.train([replace(job, rows=job.rows[1]) for job in jobs])

    def __getattr__(self, name):
        def call(rows, *arguments):
            getattr(self.emulator, name)(rows[0], *arguments)
            return getattr(self.cpu, name)(rows[1], *arguments)

        return call


def counted_fit(rows):
    with tempfile.TemporaryDirectory() as folder, emulated_cuda(only_count=1) as emulator:
        for start in range(0, rows, FILE_ROWS):
            X, y = make_legendre(min(FILE_ROWS, rows - start), random_state=start)
            X.assign(y=y).to_parquet(Path(folder, f"{start:012}.parquet"))
        backend = Shadowed(emulator)
        found = {"cuda_status": lambda: ("ready", ""), "cuda_backend": lambda *_: backend}
        with mock.patch.multiple(_native, **found):
            PradaRegressor(device="cuda", random_state=0, verbose=False).fit(folder, "y")
        devices.gpu_backend.cache_clear()
        return [
            f"{count:,}"
            for count in (rows, 4 * rows * (X.shape[1] + 1), *emulator.counts().values())
        ][:-1]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, nargs="+", default=[10_000, 10_000_000])
    table(["rows", "their bytes", *COUNTS[:-1]], map(counted_fit, parser.parse_args().rows))
