"""Whole default fits on data whose truth is known."""

import numpy as np
import pytest

from prada_fast import AutoSchedule, PradaRegressor, load
from prada_fast.datasets import make_legendre
from tests.support.fits import fit, mse, terms


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture(scope="module")
def legendre():
    return fit(*make_legendre(1000, random_state=0))


def test_legendre(legendre):
    assert terms(legendre) == {"x1", "x2", "x3", "x4"}
    (line,) = [component for component in legendre.components_ if component.is_linear]
    assert (line.features, line.n_units) == (("x1",), 0)
    assert line.slope == pytest.approx(1, abs=0.02)
    assert mse(legendre, *make_legendre(20_000, random_state=1)) < 0.0112


def test_noise_gives_a_constant(rng):
    y = rng.normal(3, 1, 2000)
    model = fit(rng.normal(size=(2000, 20)), y)
    assert model.components_ == []
    assert model.predict(np.zeros((1, 20))) == pytest.approx(y.mean())
    assert "constant" in model.summary()


def test_a_linear_target_on_correlated_and_skewed_inputs_gives_exact_slopes(rng):
    X = rng.normal(size=(2000, 5)) + rng.normal(size=(2000, 1))
    X[:, 2] = np.exp(X[:, 2])
    model = fit(X, X[:, :3] @ [1, -2, 0.5] + rng.normal(0, 0.3, 2000))
    slopes = {component.features[0]: component.slope for component in model.components_}
    assert slopes == pytest.approx({"x0": 1, "x1": -2, "x2": 0.5}, abs=0.02)


def test_a_weak_line_is_not_taken_for_an_interaction(rng):
    X = rng.normal(size=(3000, 4))
    model = fit(X, np.tanh(X[:, 0]) + 0.03 * X[:, 1] + rng.normal(0, 0.1, 3000))
    assert terms(model) == {"x0", "x1"}
    assert model.components_[1].slope == pytest.approx(0.03, abs=0.005)


def friedman(rng, n, columns):
    X = rng.random((n, columns))
    y = 10 * np.sin(np.pi * X[:, 0] * X[:, 1]) + 20 * (X[:, 2] - 0.5) ** 2 + X[:, 3:5] @ [10, 5]
    return X, y + rng.normal(size=n)


def test_friedman_among_idle_columns(rng):
    found = terms(fit(*friedman(rng, 2000, 100)))
    assert found - {"x0", "x1"} == {"x0*x1", "x2", "x3", "x4"}


@pytest.mark.parametrize(("order", "rows"), [(2, 2000), (3, 5000)])
def test_products_without_main_effects(rng, order, rows):
    X = rng.uniform(-1, 1, (rows, 10))
    model = fit(X, X[:, :order].prod(axis=1) + rng.normal(0, 0.1, rows))
    assert model.components_[0].features == tuple(f"x{i}" for i in range(order))
    assert not model.feature_importances_[order:].any()


def test_heavy_tailed_noise_buys_no_components(rng):
    X = rng.normal(size=(3000, 6))
    assert terms(fit(X, np.sin(2 * X[:, 0]) + 0.3 * rng.standard_t(2, 3000))) == {"x0"}


def test_noiseless_data_give_a_small_model(rng):
    X = rng.uniform(-1, 1, (2000, 4))
    model = fit(X, X[:, 0] + X[:, 1] ** 2)
    assert terms(model) == {"x0", "x1"}
    assert model.network_.n_units <= 10


def test_max_order(rng):
    X, y = friedman(rng, 1000, 6)
    assert terms(fit(X, y, max_order=1)) == {"x0", "x1", "x2", "x3", "x4"}
    X = rng.uniform(-1, 1, (1500, 5))
    y = np.tanh(2 * X[:, :4].sum(axis=1)) + rng.normal(0, 0.05, 1500)
    assert "x0*x1*x2*x3" in terms(fit(X, y, max_order=None))
    assert max(len(c.features) for c in fit(X, y, max_order=2).components_) == 2


def test_max_components_keeps_the_strongest():
    data = make_legendre(1000, random_state=0)
    assert terms(fit(*data, max_components=2)) == {"x1", "x2"}
    assert terms(fit(*data, max_components=0)) == set()


def test_more_sparsity_gives_fewer_components(rng):
    X = rng.normal(size=(1500, 8))
    y = np.sin(2 * X) @ 0.5 ** np.arange(8) + rng.normal(0, 0.1, 1500)
    sizes = [len(fit(X, y, schedule=AutoSchedule(s)).components_) for s in (1, 8, 40)]
    assert sizes[0] > sizes[1] > sizes[2]


def test_a_smaller_model_needs_no_training_and_survives_saving(legendre, tmp_path):
    table = legendre.tradeoff_.set_index("n_components")
    assert table.index.tolist() == [4, 3, 2, 1, 0]
    assert table["chosen"].tolist() == [True] + [False] * 4
    legendre.save(tmp_path / "model.json")
    X, y = make_legendre(5000, random_state=1)
    for size in table.index:
        smaller = load(tmp_path / "model.json").smaller(size)
        assert len(smaller.components_) == size
        assert np.array_equal(smaller.predict(X), legendre.smaller(size).predict(X))
        assert mse(smaller, X, y) == pytest.approx(table.loc[size, "training_mse"], rel=0.15)
    assert len(legendre.components_) == 4


def test_the_users_validation_rows_expose_grouped_noise(rng):
    def groups(count):
        X = np.repeat(rng.uniform(-1, 1, (count, 3)), 20, axis=0)
        X[:, 0] = rng.uniform(-1, 1, len(X))
        return X, X[:, 0] + np.repeat(rng.normal(0, 0.5, count), 20) + rng.normal(0, 0.1, len(X))

    train, validation, test = groups(60), groups(60), groups(500)
    guided = PradaRegressor(random_state=0).fit(*train, validation=validation)
    assert terms(guided) == {"x0"}
    assert mse(guided, *test) < 0.8 * mse(fit(*train), *test)


def test_the_final_refit_uses_every_row(rng):
    X = rng.normal(size=(300, 1))
    y = 2 * X[:, 0] + rng.normal(size=300)
    assert fit(X, y).components_[0].slope == pytest.approx(np.polyfit(X[:, 0], y, 1)[0], rel=2e-3)
