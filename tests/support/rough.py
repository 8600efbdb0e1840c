"""A table whose interactions are too rough for units, and so get detail."""

from functools import cache

import numpy as np
import pandas as pd

from prada_fast import PradaClassifier, PradaRegressor

KINDS, SHOPS = list("pqrst"), [f"s{i}" for i in range(40)]


def streets(n, seed):
    """Return the rows and their mean. Each kind of feature is in a rough interaction."""
    rng, fixed = np.random.default_rng(seed), np.random.default_rng(99)
    east, north, size = rng.uniform(0, 1, n), rng.uniform(0, 1, n), rng.lognormal(size=n)
    shop, kind, hour = rng.integers(40, size=n), rng.integers(5, size=n), rng.integers(24, size=n)
    is_new, is_gap = rng.random(n) < 0.4, rng.random(n) < 0.1
    rank = np.where(is_gap, 30, np.log(size).clip(-2.9, 2.9) * 5 + 15).astype(int)
    mean = fixed.normal(size=(24, 24))[(24 * east).astype(int), (24 * north).astype(int)]
    mean += fixed.normal(size=(40, 24, 2))[shop, hour, is_new.astype(int)]
    mean += fixed.normal(size=(5, 31))[kind, rank] + east
    columns = {"east": east, "north": north, "size": np.where(is_gap, np.nan, size), "hour": hour}
    labels = {"shop": np.array(SHOPS)[shop], "kind": np.array(KINDS)[kind], "is_new": is_new}
    return pd.DataFrame(columns | labels), mean


def training_rows():
    X, mean = streets(45_000, 0)
    return X, mean + np.random.default_rng(1).normal(0, 0.3, len(X))


@cache
def detailed(classes=False, **settings):
    X, y = training_rows()
    kind, y = (PradaClassifier, np.digitize(y, [-0.5, 1.5])) if classes else (PradaRegressor, y)
    return kind(cyclic={"hour": (0, 24)}, verbose=False, random_state=0, **settings).fit(X, y)


def awkward_rows(n=300):
    """Fresh rows, some of them beyond the training range or with unseen levels."""
    X = streets(n, 2)[0]
    X.loc[::7, "shop"], X.loc[::11, "kind"], X.loc[::13, "east"] = "new", "new", 1.05
    X.loc[::17, "size"] = 1e4
    return X
