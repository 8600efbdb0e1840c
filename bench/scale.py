"""The smoke teacher from Parquet at scale, and beside mgcv and LightGBM.

python -m bench.scale --data FOLDER --rows 10000000 100000000
python -m bench.scale --data FOLDER --rows 1000000 --peers
python -m bench.scale --data FOLDER --binary
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import parquet
from scipy import special
from sklearn.metrics import log_loss

from bench.yardstick import add_data_argument, load_yardstick, table
from prada_fast import load

FILE_ROWS, TEST_ROWS = 1_000_000, 1_000_000
FIT = """
import sys, prada_fast
model = getattr(prada_fast, sys.argv[3])(random_state=0, verbose=True)
model.fit(sys.argv[1], "bs").save(sys.argv[2])
"""


def as_labels(y, rng):
    """The target, with its noise, is the log odds of a rare event."""
    chances = special.expit(2 * (y - y.mean()) - 4)
    return rng.random(len(y)) < chances, chances


def write_rows(yardstick, rows, folder, binary=False):
    rng = np.random.default_rng(0)
    for number, start in enumerate(range(0, rows, FILE_ROWS)):
        X, y = yardstick.smoke(min(FILE_ROWS, rows - start), rng)
        content = pa.table(X.assign(bs=as_labels(y, rng)[0] if binary else y.astype("float32")))
        parquet.write_table(content, folder / f"{number:04}.parquet", use_dictionary=False)


def ours(folder, X_test, kind="PradaRegressor", package=None):
    """A process of its own, timed from its start, so that its peak memory is the fit's."""
    model = folder / "model.json"
    start = time.perf_counter()
    process = subprocess.Popen(
        [sys.executable, "-c", FIT, str(folder / "*.parquet"), str(model), kind], cwd=package
    )
    peak_kb = 0
    while process.poll() is None:
        status = Path(f"/proc/{process.pid}/status").read_text().partition("VmHWM:")[2]
        peak_kb = max(peak_kb, int(status.split()[0]) if status else 0)
        time.sleep(0.05)
    seconds = time.perf_counter() - start
    fitted = load(model)
    predictions = getattr(fitted, "predict_proba", fitted.predict)(X_test)
    return predictions, seconds, peak_kb / 1e6, fitted.components_


def lightgbm(rows, X_test):
    from lightgbm import LGBMRegressor

    start = time.perf_counter()
    model = LGBMRegressor(n_estimators=1000, num_leaves=63, verbose=-1, n_jobs=os.cpu_count())
    model.fit(rows.drop(columns="bs"), rows["bs"])
    seconds = time.perf_counter() - start
    return model.predict(X_test), seconds


def bam(rows, X_test, components, folder):
    """Given the true terms. Reading the rows is not timed."""
    smooths = {1: "s({}, bs='cr', k=30)", 2: "ti({}, k=10)", 3: "ti({}, k=5)"}
    terms = " + ".join(sorted(smooths[len(c)].format(", ".join(sorted(c))) for c in components))
    for name, frame in {"train": rows, "test": X_test}.items():
        frame.to_numpy(float).T.tofile(folder / name)
    script = Path(__file__).with_name("bam.R")
    command = ["Rscript", script, folder, ",".join(rows.columns), terms, str(os.cpu_count())]
    seconds = float(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)
    return np.fromfile(folder / "predictions"), seconds


def measurements(yardstick, row_counts, with_peers, earlier):
    X_test, y_test = yardstick.smoke(TEST_ROWS, np.random.default_rng(1))
    truth = yardstick.smoke_components()

    def row(count, name, predictions, seconds, *rest):
        mse = np.mean((predictions - y_test) ** 2)
        return f"{count:,}", name, f"{mse:.5f}", f"{seconds:.1f}", *(rest or ("", ""))

    for count in row_counts:
        with tempfile.TemporaryDirectory() as name:
            folder = Path(name)
            write_rows(yardstick, count, folder)
            for package in [None, *earlier]:
                predictions, seconds, gigabytes, components = ours(folder, X_test, package=package)
                found = {frozenset(component.features) for component in components}
                structure = f"{len(found & truth)} true, {len(found - truth)} false"
                method = package.name if package else "prada_fast"
                yield row(count, method, predictions, seconds, f"{gigabytes:.2f}", structure)
            if with_peers:
                rows = pd.read_parquet(sorted(folder.glob("*.parquet")))
                yield row(count, "LightGBM", *lightgbm(rows, X_test))
                yield row(count, "mgcv bam", *bam(rows, X_test, truth, folder))


def binary_row(yardstick, count):
    X_test, y_test = yardstick.smoke(TEST_ROWS, rng := np.random.default_rng(1))
    labels, chances = as_labels(y_test, rng)
    with tempfile.TemporaryDirectory() as name:
        write_rows(yardstick, count, Path(name), binary=True)
        predictions, seconds, gigabytes, _ = ours(Path(name), X_test, "PradaClassifier")
    errors = (f"{log_loss(labels, own):.4f}" for own in (predictions, chances))
    return f"{count:,}", f"{labels.mean():.1%}", *errors, f"{seconds:.1f}", f"{gigabytes:.2f}"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    add_data_argument(parser)
    parser.add_argument("--rows", type=int, nargs="+", default=[10_000_000])
    parser.add_argument("--peers", action="store_true", help="needs lightgbm, and R with mgcv")
    parser.add_argument(
        "--beside",
        type=Path,
        nargs="*",
        default=[],
        help="other versions, from pip install --target",
    )
    parser.add_argument("--binary", action="store_true", help="a rare event in place of the target")
    arguments = parser.parse_args()
    yardstick = load_yardstick(arguments.data)
    if yardstick and arguments.binary:
        header = ["rows", "positive", "log loss", "the generator's", "seconds", "peak GB"]
        table(header, (binary_row(yardstick, count) for count in arguments.rows))
    elif yardstick:
        header = ["rows", "method", "test MSE", "seconds", "peak GB", "components"]
        table(header, measurements(yardstick, arguments.rows, arguments.peers, arguments.beside))
