"""Columns as real tables have them."""

import numpy as np
import pandas as pd
import pytest

from prada_fast import PradaRegressor, load
from tests.support.fits import fit, mse, terms


def mixed_table(seed, n):
    rng = np.random.default_rng(seed)
    days = rng.integers(0, 1500, n)
    X = pd.DataFrame(
        {
            "income": rng.lognormal(10, 1.5, n),
            "colour": rng.choice(["red", "green", "blue", None], n),
            "size": pd.Categorical(rng.choice(["S", "M", "L"], n)),
            "member": pd.array(rng.choice([True, False, None], n), "boolean"),
            "visits": pd.array(rng.integers(0, 10, n), "Int64"),
            "when": pd.Timestamp("2020-01-01", tz="Europe/Oslo") + pd.to_timedelta(days, "D"),
            "note": rng.choice(["a", "b", "c"], n),
        }
    )
    X.loc[rng.random(n) < 0.1, "visits"] = pd.NA
    y = (
        np.log(X["income"]) / 2
        + X["colour"].map({"red": 1.0, "green": -1.0}).fillna(0)
        + (X["size"] == "L") * 0.7
        + X["member"].fillna(False).astype(float)
        + (X["visits"] * 0.2).astype(float).fillna(3)
        + (X["when"].dt.day_of_week >= 5)
        + np.sin(2 * np.pi * X["when"].dt.day_of_year / 365)
    )
    return X, y + rng.normal(0, 0.1, n)


@pytest.fixture(scope="module")
def model():
    return fit(*mixed_table(0, 3000))


def test_each_column_is_one_feature(model):
    assert terms(model) == {"income", "colour", "size", "member", "visits", "when"}
    assert mse(model, *mixed_table(1, 3000)) < 0.012
    slopes = {c.features[0]: c.slope for c in model.components_ if c.is_linear}
    assert slopes == pytest.approx({"visits": 0.2}, abs=0.005)


def test_saliency_is_in_the_users_units(model):
    X, _ = mixed_table(1, 3000)
    X = X[X["income"].between(5e3, 1e5)]
    saliency = model.saliency(X)
    assert saliency["income"] == pytest.approx((0.5 / X["income"]).mean(), rel=0.1)
    assert saliency["colour"] == pytest.approx(0.5, rel=0.1)
    assert saliency["note"] == 0


def test_every_kind_of_feature_is_saved(model, tmp_path):
    X, _ = mixed_table(1, 500)
    model.save(tmp_path / "model.json")
    X_utc = X.assign(when=X["when"].dt.tz_convert("UTC"))
    assert np.array_equal(load(tmp_path / "model.json").predict(X_utc), model.predict(X))


def test_far_inputs_give_bounded_predictions(model):
    X, y = mixed_table(1, 100)
    for far in (1e300, -1e300):
        X = X.assign(income=far, visits=far, when=pd.Timestamp("2200-01-01", tz="UTC"))
        assert np.abs(model.predict(X) - y.mean()).max() < 3 * np.ptp(y)


def test_thousands_of_levels(tmp_path):
    rng = np.random.default_rng(0)
    shop, x = rng.integers(0, 3000, 36_000), rng.normal(size=36_000)
    X = pd.DataFrame({"shop": shop, "x": x, "idle": rng.integers(0, 5000, 36_000).astype(str)})
    y = rng.normal(size=3000)[shop] + np.sin(2 * x) + rng.normal(0, 0.3, 36_000)
    model = fit(X[:30_000], y[:30_000], categorical=["shop"], n_hidden=20)
    assert terms(model) == {"shop", "x"}
    model.save(tmp_path / "model.json")
    with pytest.warns(UserWarning, match="'idle' has levels not seen"):
        error = mse(load(tmp_path / "model.json"), X[30_000:], y[30_000:])
    assert error < 0.09 * 1.2  # ten rows a level leave a tenth of the noise in its mean


def test_a_category_interacts_as_one_feature():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"x": rng.uniform(-2, 2, 3000), "kind": rng.choice(list("abcd"), 3000)})
    y = X["x"] * X["kind"].map({"a": 1, "b": -1, "c": 0, "d": 0.5}) + rng.normal(0, 0.1, 3000)
    model = fit(X, y, max_order=2)
    assert "x*kind" in terms(model)
    assert mse(model, X, y) < 0.011


def test_wild_inputs_do_not_spoil_the_rest():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(2000, 2))
    y = np.sin(2 * X[:, 0]) + rng.normal(0, 0.1, 2000)
    X[:3, 0] = 1e9, -1e7, 99_999
    assert mse(fit(X, y), X[3:], y[3:]) < 0.012


def test_weights_favour_their_rows():
    rng = np.random.default_rng(0)
    X = rng.uniform(-1, 1, (2000, 2))
    y = X[:, 0] * np.repeat([1, -1], 1000) + rng.normal(0, 0.1, 2000)
    model = PradaRegressor(random_state=0).fit(X, y, sample_weight=np.repeat([3, 1], 1000))
    assert terms(model) == {"x0"}
    assert model.components_[0].slope == pytest.approx(0.5, abs=0.05)
