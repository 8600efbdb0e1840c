from collections import Counter

import numpy as np
import pytest
from scipy import special

from prada_fast import prada
from prada_fast.datasets import make_legendre

X, Y = (np.array(part).reshape(400, -1) for part in make_legendre(400, random_state=0))


@pytest.fixture(autouse=True)
def _in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run(epochs, start="", **options):
    options = {"PRINT": False, "RETURN": True, **options}
    return prada(X, Y, 1, 2, 5, start, 20, epochs, [0.5, 1e-5], [2, 2], 1e-5, **options)


def saved(name, *parts):
    return [np.loadtxt(f"data/{part}_{name}.txt", ndmin=2) for part in parts]


@pytest.mark.parametrize(("sigma_max", "refit"), [(0, 0), (0.01, 0), (0, 50), (0.01, 50)])
def test_the_result_describes_the_saved_files(sigma_max, refit):
    mse, gradients, functions, n_nodes, n_links = run(
        [3000, 2000, 200, refit], LOG_NAME="a", SAVE_XY=True, SIGMA_MAX=sigma_max
    )
    w1, b1, w2, b2, x, y = saved("a", "W1", "b1", "W2", "b2", "x_test", "y_test")
    assert np.array_equal(x, X[np.random.RandomState(2).permutation(400)[380:]])
    assert w1.shape == (5, len(w2))
    assert (len(w2) > 20) == bool(sigma_max)
    activations = np.tanh(x @ w1 + b1.T)
    assert mse == pytest.approx(np.mean((activations @ w2 + b2 - y) ** 2), rel=1e-4)
    assert mse < 0.3
    slopes = ((1 - activations**2) * w2.T) @ w1.T
    np.testing.assert_allclose(gradients, [np.abs(slopes).mean(axis=0)], rtol=1e-4)
    live = [np.flatnonzero(w) for w, out in zip(w1.T, w2, strict=True) if out and w.any()]
    assert functions == Counter("-".join(map(str, inputs)) for inputs in live)
    assert n_nodes == (w1.any(axis=0).sum(), np.count_nonzero(w2))
    assert n_links == np.count_nonzero(w1) + np.count_nonzero(w2) < 40


def test_stages_can_be_run_apart_through_the_files():
    run([200, 0, 0, 0], LOG_NAME="dense")
    assert run([0, 200, 20, 0], start="dense") == run([200, 200, 20, 0])


def test_print_and_return(capsys):
    assert run([1, 0, 0, 0], PRINT=True, RETURN=False) is None
    assert "test MSE" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("noise_seed", "split_seed", "mse", "functions"),
    [(1, 1, 0.30070, {"1": 1, "0-1": 1, "0-3": 1}), (2, 4, 0.21582, {"1": 2, "0": 1})],
)
def test_the_lasso_ends_where_the_authors_logs_do(noise_seed, split_seed, mse, functions):
    """From legendre/logs/fcts_08_55_06.txt in allerbo/prada_net. The start hardly matters."""
    x = np.random.RandomState(0).uniform(-1, 1, (1000, 5))
    y = sum(special.eval_legendre(i + 1, x[:, i]) for i in range(4))
    y += np.random.RandomState(noise_seed).normal(0, 0.1, 1000)
    settings = 5, None, 50, [5000, 5000, 1000, 0], [2.9, 1e-5], [0, 2], 1e-5
    found = prada(x, y, 0, split_seed, *settings, PRINT=False, RETURN=True)
    assert (found[0], found[2]) == (pytest.approx(mse, abs=3e-4), functions)
