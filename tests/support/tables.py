"""Small tables whose truth is known."""

import numpy as np
import pandas as pd


def two_lines(rng):
    X = pd.DataFrame(rng.uniform(-1, 1, (200, 3)), columns=["a", "b", "c"])
    return X, 3 * X.a + X.b + rng.normal(0, 0.1, 200)


def curve_line_and_code(rng):
    X = pd.DataFrame(rng.uniform(-2, 2, (1000, 3)), columns=["a", "b", "idle"])
    X["code"] = rng.integers(1, 4, 1000)
    return X, np.sin(2 * X["a"]) + 0.5 * X["b"] + (X["code"] == 2) + rng.normal(0, 0.1, 1000)
