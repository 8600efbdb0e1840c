"""The command line's flags."""

import argparse
from typing import NoReturn

from prada_fast import __version__


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"prada-fast: error: {message} (see {self.prog} --help)\n")


def parser() -> argparse.ArgumentParser:
    top = _Parser(prog="prada-fast", description="Fit a small, readable additive model to a table.")
    top.add_argument("--version", action="version", version=f"prada-fast {__version__}")
    commands = top.add_subparsers(dest="command", required=True)
    commands.add_parser("demo", help="fit generated data whose true components are known")

    fit = commands.add_parser("fit", help="fit a model, print its components and save it")
    add = fit.add_argument
    add("data", nargs="+", metavar="DATA", help="CSV files with a header")
    add("--target", required=True, metavar="NAME", help="the column to predict")
    columns = {"nargs": "+", "action": "extend", "default": [], "metavar": "COL"}
    for flag, purpose in [
        ("--drop", "columns to leave out"),
        ("--categorical", "number-coded columns to treat as categories"),
    ]:
        add(flag, help=purpose, **columns)  # type: ignore[arg-type]
    add("--schedule", choices=["auto", "paper"], default="auto", help="default: auto")
    add("--sparsity", type=float, metavar="S", help="over 1 gives a smaller model (default: 1)")
    add("--max-order", type=int, metavar="N", help="the most features in one component")
    add("--max-components", type=int, metavar="N", help="the most components")
    add("--seed", type=int, default=0, metavar="N", help="default: 0")
    add("--device", choices=["auto", "cpu", "cuda"], default="auto", help="default: auto")
    add("--jobs", type=int, metavar="N", help="threads (default: every core)")
    add("--out", default="model.json", metavar="FILE", help="default: model.json")

    predict = commands.add_parser("predict", help='write a CSV with the column "prediction"')
    predict.add_argument("model", metavar="MODEL", help="a file that `fit` saved")
    predict.add_argument("data", nargs="+", metavar="DATA", help="CSV files with a header")
    predict.add_argument("--out", metavar="FILE", help="default: stdout")

    commands.add_parser("info", help="show the instruction set, the threads and the GPU")
    return top
