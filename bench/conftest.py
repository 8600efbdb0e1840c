"""Times a piece of work beside its peers, and prints the ratios at the end of the run."""

import math
import os
import time
from contextlib import contextmanager

import pytest
from threadpoolctl import threadpool_limits

from bench.support.data_folder import load_yardstick

RESULTS = []

if os.environ.get("PRADA_FAST_ISA") == "avx2":  # the peers read these as they are imported
    os.environ["XLA_FLAGS"] = os.environ.get("XLA_FLAGS", "") + " --xla_cpu_max_isa=AVX2"
    os.environ["ATEN_CPU_CAPABILITY"] = "avx2"


@contextmanager
def cores(count):
    """Pin every thread of this process, since the peers' pools do not all obey their settings."""
    if not hasattr(os, "sched_setaffinity"):
        pytest.skip("needs a way to pin threads to cores")
    allowed = sorted(os.sched_getaffinity(0))
    if len(allowed) < count:
        pytest.skip(f"needs {count} cores")

    def pin(chosen):
        for thread in os.listdir("/proc/self/task"):
            os.sched_setaffinity(int(thread), chosen)

    pin(allowed[:count])
    try:
        with threadpool_limits(count):
            yield
    finally:
        pin(allowed)


@pytest.fixture
def race(benchmark):
    """Time our work through pytest-benchmark, with a run of each peer before every round.

    Taking turns exposes all sides to the same drift in the machine's speed. `peers` maps a name to
    a list of variants. Returns our best time, and for each name its best variant's time over ours.
    """

    def run(work, peers, rounds=7):
        best = dict.fromkeys(peers, math.inf)

        def run_peers():
            for name, variants in peers.items():
                best[name] = min(best[name], *map(seconds_of, variants))

        benchmark.pedantic(work, setup=run_peers, rounds=rounds)
        ours = benchmark.stats["min"]
        return ours, {name: seconds / ours for name, seconds in best.items()}

    return run


def seconds_of(work):
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


@pytest.fixture
def report(benchmark):
    def add(work, figure, value):
        benchmark.extra_info.setdefault("figures", []).append([work, figure, value])
        RESULTS.append(f"{work}: {figure} {value:.3g}")

    return add


@pytest.fixture(scope="session")
def yardstick(request):
    return load_yardstick(request.config.getoption("--data")) or pytest.skip("needs --data=FOLDER")


def pytest_terminal_summary(terminalreporter):
    if RESULTS:
        terminalreporter.section("beside the peers")
        terminalreporter.write_line("\n".join(RESULTS))
