"""One function for each subcommand."""

import os
import sys
import warnings
from argparse import Namespace
from collections.abc import Sequence
from contextlib import nullcontext
from pathlib import Path

import numpy as np
import pandas as pd

from prada_fast.data.files import read_frame, replacing
from prada_fast.data.table import find_name
from prada_fast.data.values import as_numbers
from prada_fast.datasets import make_legendre
from prada_fast.engine import show_config
from prada_fast.estimator import PradaRegressor, load
from prada_fast.interpret.summary import counted

HELD_SHARE, MOST_HELD, LEAST_HELD = 0.2, 10_000, 2
SPARE_SHARE = 0.05  # a model that has missed fewer of the rows is not worth fitting again


def demo(arguments: Namespace) -> None:
    print("Truth: y = P1(x1) + P2(x2) + P3(x3) + P4(x4) + noise, with Legendre polynomials.")
    print("x5 has no effect, and P1 is a line of slope 1.\n")
    model = PradaRegressor(random_state=0).fit(*make_legendre(1000, random_state=0))
    print(model.summary())
    print(f"\nR² on 10,000 fresh rows: {model.score(*make_legendre(10_000, random_state=1)):.4f}")


def info(arguments: Namespace) -> None:
    show_config()


def fit(arguments: Namespace) -> None:
    _check_output(arguments.out, arguments.data)
    X, y = _training_data(arguments)
    model = PradaRegressor(
        schedule=arguments.schedule,
        max_order="auto" if arguments.max_order is None else arguments.max_order,
        max_components=arguments.max_components,
        categorical=arguments.categorical or None,
        device=arguments.device,
        n_jobs=arguments.jobs,
        random_state=arguments.seed,
    )
    if arguments.sparsity is not None:
        if arguments.schedule != "auto":
            raise ValueError("--sparsity belongs to the auto schedule")
        model.set_params(schedule__sparsity=arguments.sparsity)
    score = _fit_and_score(model, X, y, arguments.seed)
    model.save(arguments.out)
    print(f"{model.summary()}\n\n{score}")
    print(f"Saved {arguments.out}", file=sys.stderr)


def predict(arguments: Namespace) -> None:
    if arguments.out:
        _check_output(arguments.out, [arguments.model, *arguments.data])
    model = load(arguments.model)
    frame = read_frame(arguments.data)
    # A file's names have lost the spaces around them, which a model fitted in Python may have.
    known = {name.strip(): name for name in getattr(model, "feature_names_in_", [])}
    predictions = pd.DataFrame({"prediction": model.predict(frame.rename(columns=known))})
    with replacing(arguments.out) if arguments.out else nullcontext(sys.stdout) as file:
        predictions.to_csv(file, index=False, lineterminator="\n")


def _check_output(path: str, inputs: Sequence[str]) -> None:
    """Find out before the work, not after it."""
    target = Path(path)
    if target.is_dir():
        raise ValueError(f"--out {path} is a folder; give a file name")
    if not target.parent.is_dir() or not os.access(target.parent, os.W_OK):
        raise ValueError(f"--out {path}: there is no writable folder {target.parent}")
    if target.exists() and any(Path(name).exists() and target.samefile(name) for name in inputs):
        raise ValueError(f"--out {path} would overwrite an input")


def _training_data(arguments: Namespace) -> tuple[pd.DataFrame, pd.Series]:
    frame = read_frame(arguments.data)
    names = list(frame.columns)
    target = find_name(arguments.target, names)
    y = pd.Series(as_numbers(frame[target], target), name=target)
    X = frame.drop(columns=[target, *(find_name(name, names) for name in arguments.drop)])
    known = y.notna()
    if not known.any():
        raise ValueError(f"the target {target!r} is missing in every row")
    if not known.all():
        warnings.warn(f"left out {counted((~known).sum(), 'row')} without a target", stacklevel=1)
    return X[known], y[known]


def _fit_and_score(model: PradaRegressor, X: pd.DataFrame, y: pd.Series, seed: int) -> str:
    """Fit `model`, and return a line about rows that the scored fit never saw."""
    n_held = min(int(HELD_SHARE * len(X)), MOST_HELD)
    if n_held < LEAST_HELD:
        model.fit(X, y)
        return "Held-out R²: too few rows to hold any out"
    held = np.random.default_rng(abs(seed)).permutation(len(X)) < n_held
    model.fit(X[~held], y[~held])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # rare levels can all fall in held-out rows
        score = model.score(X[held], y[held])
    if n_held <= SPARE_SHARE * len(X):
        return f"Held-out R²: {score:.4f} (on {n_held:,} random rows)"
    model.fit(X, y)
    return f"Held-out R²: {score:.4f} (on {n_held:,} random rows, from a fit to the others)"
