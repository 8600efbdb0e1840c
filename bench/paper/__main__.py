"""Reproduces the paper: python -m bench.paper --data FOLDER --out figures"""

import argparse
from pathlib import Path

import matplotlib

from bench.paper import legendre, smoke
from bench.support.data_folder import add_data_argument, load_yardstick

PARTS = ["sweep", "legendre", "baselines", "generator", "teacher"]

parser = argparse.ArgumentParser(description=__doc__)
add_data_argument(parser)
parser.add_argument(
    "--out", type=Path, default=Path("build/paper"), help="a folder for the figures"
)
parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS)
parser.add_argument("--runs", type=int, help="fewer than the paper's, for a quick look")
arguments = parser.parse_args()
arguments.out.mkdir(parents=True, exist_ok=True)
matplotlib.use("agg")

if "sweep" in arguments.only:
    legendre.sweep(arguments.out, arguments.runs or 20)
if "legendre" in arguments.only:
    legendre.tables(arguments.out, arguments.runs or 50)
if "baselines" in arguments.only:
    legendre.baselines(arguments.runs or 10)
if "generator" in arguments.only:
    smoke.on_our_generator(arguments.out, arguments.runs or 20)
if "teacher" in arguments.only and (yardstick := load_yardstick(arguments.data)):
    smoke.on_the_teacher(yardstick, arguments.out, arguments.runs or 50)
