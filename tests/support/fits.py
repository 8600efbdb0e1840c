"""A seeded default fit, and what tests ask of it."""

import numpy as np

from prada_fast import PradaRegressor

# Of scikit-learn's estimator checks.
EXPECTED_FAILURES = {
    "check_sample_weight_equivalence_on_dense_data": (
        "repeating a row changes which rows share a batch, so the fits agree only statistically"
    ),
}


def fit(X, y, **settings):
    return PradaRegressor(random_state=0, **settings).fit(X, y)


def terms(model):
    return {"*".join(component.features) for component in model.components_}


def mse(model, X, y):
    return np.mean((model.predict(X) - y) ** 2)
