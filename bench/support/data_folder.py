"""Finds the data that the benchmarks measure on. They are other people's, and not in this tree."""

import argparse
import importlib.util
import sys
from pathlib import Path


def add_data_argument(parser: argparse.ArgumentParser):
    parser.add_argument("--data", type=Path, help="the data folder; yardstick.py lies beside it")


def load_yardstick(data):
    """Return the yardstick.py that lies beside the data folder, or say that it is absent."""
    script = None if data is None else Path(data).resolve().parent / "yardstick.py"
    if script is None or not script.exists():
        print("No data folder (--data): the smoke teacher and the real sets are left out.\n")
        return None
    sys.dont_write_bytecode = True
    spec = importlib.util.spec_from_file_location("yardstick", script)
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module
