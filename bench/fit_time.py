"""The default fit's time: beside CatBoost's, on two cores, through the command, and as tables grow.

python -m bench.fit_time --data FOLDER catboost
python -m bench.fit_time --data FOLDER cores command growth
"""

import argparse
import os
import subprocess
import sys
import time
import warnings
from functools import partial

import numpy as np
from scipy.stats import gmean

from bench.support.data_folder import add_data_argument, load_yardstick
from bench.support.markdown import table
from prada_fast import PradaClassifier, PradaRegressor, fit_and_evaluate

LARGE = 10_000
GROWN = """
import resource, sys, time, numpy as np, prada_fast
rng = np.random.default_rng(0)
X = rng.random((int(sys.argv[1]), int(sys.argv[2])), dtype="f")
y = 10 * np.sin(np.pi * X[:, 0] * X[:, 1]) + 20 * (X[:, 2] - 0.5) ** 2 + X[:, 3:5] @ [10, 5]
y += 3 * np.sin(40 * X[:, 5]) + 3 * (7 * X[:, 6] % 1 > 0.5) + rng.standard_t(5, len(y))
model, start = prada_fast.PradaRegressor(n_jobs=1, random_state=0), time.perf_counter()
model.fit(X, y)
print(time.perf_counter() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6)
"""


def seconds_of(work):
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def tables(yardstick, names):
    """Yield a name, its task, its split, and our estimator's class."""
    for task, kind in {"regression": PradaRegressor, "binary": PradaClassifier}.items():
        for name in yardstick.suite(task):
            if not names or name in names:
                yield (
                    name,
                    task,
                    yardstick.table(name),
                    partial(kind, random_state=0, verbose=False),
                )


def catboost_fit(task, X, y):
    from catboost import CatBoostClassifier, CatBoostRegressor

    labels = [name for name in X if X[name].dtype.kind not in "iufb"]
    X = X.assign(**{name: X[name].astype(object).fillna("").astype(str) for name in labels})
    kind = CatBoostRegressor if task == "regression" else CatBoostClassifier
    model = kind(thread_count=1, verbose=False, allow_writing_files=False, cat_features=labels)
    return partial(model.fit, X, y)


def beside_catboost(found):
    ratios = []
    for name, task, (X, y, _, _), kind in found:
        ours, theirs = map(
            seconds_of, [partial(kind(n_jobs=1).fit, X, y), catboost_fit(task, X, y)]
        )
        ratios.append(ours / theirs)
        yield name, f"{ours:.2f}", f"{theirs:.2f}", f"{ratios[-1]:.2f}"
    yield "geometric mean", "", "", f"{gmean(ratios):.3f}"


def on_two_cores(found):
    ratios = []
    for name, _, (X, y, _, _), kind in found:
        if len(y) >= LARGE:
            one, two = (seconds_of(partial(kind(n_jobs=count).fit, X, y)) for count in (1, 2))
            ratios.append(one / two)
            yield name, f"{one:.2f}", f"{two:.2f}", f"{ratios[-1]:.2f}"
    yield "geometric mean", "", "", f"{gmean(ratios):.3f}"


def as_the_command(found, yardstick):
    """`prada-fast fit` is `fit_and_evaluate`, besides its start-up and its files."""
    ratios = []
    for name, task, (X, y, X_test, y_test), kind in found:
        plain, scored = kind(n_jobs=1), kind(n_jobs=1)
        seconds = seconds_of(partial(plain.fit, X, y))
        seconds = seconds_of(partial(fit_and_evaluate, scored, scored.read(X, y))) / seconds
        errors = [
            yardstick.error(task, y_test, getattr(own, "predict_proba", own.predict)(X_test))
            for own in (scored, plain)
        ]
        ratios.append((seconds, errors[0] / errors[1]))
        yield name, *(f"{ratio:.3f}" for ratio in ratios[-1])
    yield "geometric mean", *(f"{ratio:.3f}" for ratio in gmean(ratios))


def as_tables_grow():
    def cost(rows, columns):
        command = [sys.executable, "-c", GROWN, str(rows), str(columns)]
        return np.array(subprocess.check_output(command).split(), float)

    start = cost(5000, 10)
    for shapes in ([(50_000, 10), (500_000, 10), (5_000_000, 10)], [(5000, 100), (5000, 1000)]):
        before = start
        for rows, columns in shapes:
            now = cost(rows, columns)
            yield f"{rows:,} × {columns:,}", *(f"{value:.2f}" for value in (*now, *now / before))
            before = now


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    add_data_argument(parser)
    parser.add_argument("races", nargs="+", choices=["catboost", "cores", "command", "growth"])
    parser.add_argument("--tables", nargs="*", help="by default, all")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    if "growth" in arguments.races:
        table(["table", "seconds", "GB", "time over a tenth's", "memory over it"], as_tables_grow())
    if set(arguments.races) != {"growth"} and (yardstick := load_yardstick(arguments.data)):
        found = partial(tables, yardstick, arguments.tables)
        if "cores" in arguments.races:
            table(["table", "seconds on one core", "on two", "gain"], on_two_cores(found()))
        if "command" in arguments.races:
            table(["table", "time over fit's", "error over it"], as_the_command(found(), yardstick))
        if "catboost" in arguments.races:
            os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
            table(["table", "our seconds", "CatBoost's", "ratio"], beside_catboost(found()))
