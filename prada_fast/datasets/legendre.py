"""The paper's first experiment."""

import numpy as np
import pandas as pd
from numpy.polynomial.legendre import Legendre

from prada_fast.network import Array


def make_legendre(
    n_samples: int = 1000,
    *,
    noise: float = 0.1,
    random_state: int | np.random.Generator | None = None,
) -> tuple[pd.DataFrame, Array]:
    """Draw the paper's first experiment: ``y = P1(x1) + P2(x2) + P3(x3) + P4(x4) + noise``.

    Parameters
    ----------
    n_samples : int
    noise : float
        The standard deviation of the Gaussian noise.
    random_state : int, Generator or None

    Returns
    -------
    X : DataFrame of shape (n_samples, 5)
        Columns x1 to x5, uniform on [-1, 1]. x5 has no effect.
    y : ndarray of shape (n_samples,)
    """
    rng = np.random.default_rng(random_state)
    X = pd.DataFrame(rng.uniform(-1, 1, (n_samples, 5)), columns=[f"x{i}" for i in range(1, 6)])
    signal = sum(Legendre.basis(degree)(X[f"x{degree}"].to_numpy()) for degree in range(1, 5))
    return X, signal + rng.normal(0, noise, n_samples)
