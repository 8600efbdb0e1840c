"""No setting or limit of the default fit acts silently."""

import numpy as np
import pandas as pd
import pytest

from prada_fast import PradaRegressor, load
from prada_fast.training import budgets
from tests.support.fits import fit, mse, terms

RNG = np.random.default_rng(0)
X = pd.DataFrame(RNG.uniform(-1, 1, (3000, 4)), columns=list("abcd"))
COUNTS = RNG.poisson(np.exp(2 + np.sin(9 * X.a) / 2 + X.b * X.c + X.d))


@pytest.mark.parametrize(
    ("limit", "value", "words"), [("MAX_ROUNDS", 2, "2 rounds"), ("MAX_COLUMNS", 20, "20 basis")]
)
def test_a_limit_that_cuts_the_search_short_is_reported(limit, value, words, monkeypatch, tmp_path):
    monkeypatch.setattr(budgets, limit, value)
    fit(X, COUNTS, loss="poisson").save(tmp_path / "model.json")
    model = load(tmp_path / "model.json")
    assert model.stages_.cut_short.tolist()[0]
    assert f"limit of {words}" in model.summary()


def test_dropped_blocks_make_room_for_new_ones(monkeypatch):
    whole = fit(X, COUNTS, loss="poisson")
    assert not whole.stages_.cut_short.any()
    for name, value in {"MAX_COLUMNS": 250, "SPARE_COLUMNS": 50, "DROPPED_COLUMNS": 0}.items():
        monkeypatch.setattr(budgets, name, value)
    assert mse(fit(X, COUNTS, loss="poisson"), X, COUNTS) < 1.05 * mse(whole, X, COUNTS)


def test_terms_of_four_features_are_found_under_any_loss():
    signs = np.sign(X)
    log_rate = 1 + signs.a * signs.b * (1 + signs.c * (1 + signs.d)) / 3
    counts = np.random.default_rng(1).poisson(np.exp(log_rate))
    assert "a*b*c*d" in terms(fit(signs, counts, loss="poisson", max_order=4))
    assert "a*b*c*d" not in terms(fit(signs, counts, loss="poisson"))


def test_smaller_models_keep_the_total():
    X = pd.DataFrame(np.random.default_rng(2).normal(size=(30_000, 3)))
    counts = np.random.default_rng(3).poisson(np.exp(X @ [1, 0.6, 0.4] - 3))
    model = PradaRegressor(loss="poisson", random_state=0).fit(X, counts)
    totals = [model.smaller(size).predict(X).sum() for size in range(4)]
    np.testing.assert_allclose(totals, counts.sum(), rtol=1e-3)


@pytest.mark.parametrize("seed", range(3))
def test_a_category_with_only_rare_other_levels_can_grow(seed):
    pool = np.repeat(["good", "fair", "none"], [4, 2, 1494])
    mean = np.sin(3 * X.a[:1500]) + (X.b * X.c)[:1500] + (pool == "good")
    y = mean + np.random.default_rng(seed).normal(0, 0.3, 1500)
    rows = X[:1500].assign(pool=pool)
    assert mse(PradaRegressor(random_state=seed).fit(rows, y), rows, mean) < 0.03
