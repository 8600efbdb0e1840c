"""`pytest` runs tests/, and `pytest --benchmark` runs bench/ instead."""

from pathlib import Path


def pytest_addoption(parser):
    parser.addoption("--benchmark", action="store_true", help="run the benchmarks, not the tests")
    parser.addoption("--data", type=Path, help="for benchmarks: --data=FOLDER, with the =")


def pytest_ignore_collect(collection_path, config):
    left_out = "tests" if config.getoption("--benchmark") else "bench"
    return collection_path.is_relative_to(Path(__file__).parent / left_out) or None
