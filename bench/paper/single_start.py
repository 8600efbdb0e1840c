"""Single starts on Legendre, scored on fresh rows: python -m bench.paper.single_start"""

import numpy as np
from joblib import Parallel, delayed

from prada_fast import PaperSchedule, PradaRegressor
from prada_fast.datasets import make_legendre


def one_run(seed):
    rng = np.random.default_rng(seed)
    schedule = PaperSchedule(lam=1.1, n_init=1)
    model = PradaRegressor(
        50, schedule=schedule, standardize=False, random_state=seed, verbose=False
    )
    model.fit(*make_legendre(1000, random_state=rng))
    X, y = make_legendre(10_000, random_state=rng)
    exact = {c.features for c in model.components_} == {("x1",), ("x2",), ("x3",), ("x4",)}
    return np.mean((model.predict(X) - y) ** 2), exact


if __name__ == "__main__":
    errors, exact = np.transpose(Parallel(-1, "threading")(map(delayed(one_run), range(20))))
    print(f"test MSE {errors.mean():.4f} ± {errors.std():.4f}; exact in {exact.sum():.0f} of 20")
