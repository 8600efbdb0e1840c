"""Predictions warn, once, when many rows lie far outside the training range."""

import warnings

import numpy as np
import pandas as pd
import pytest

from prada_fast import PradaClassifier, load
from prada_fast.cli import main
from prada_fast.data.notices import DataWarning
from tests.support.fits import fit
from tests.support.saved import FIXTURES, fixture_rows


def table(n, seed=0):
    rng = np.random.default_rng(seed)
    days = rng.integers(0, 800, n)
    X = pd.DataFrame({"x": rng.normal(size=n), "angle": rng.uniform(0, 6.283, n)})
    X["date"], X["idle"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(days, "D"), rng.random(n)
    return X, X["x"] + np.sin(X["angle"]) + days / 400 + rng.normal(0, 0.1, n)


def later(X):
    return X.assign(date=X["date"] + pd.Timedelta(days=900))


def said(work, *arguments):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        work(*arguments)
    assert all(issubclass(warning.category, DataWarning) for warning in caught)
    return [str(warning.message) for warning in caught]


@pytest.fixture(scope="module")
def model():
    return fit(*table(600), cyclic={"angle": (0, 6.283)})


def test_one_warning_names_every_far_column_and_what_the_model_does(model):
    X = later(table(200, 1)[0])
    X.loc[:39, "x"] = -50.0
    for work in model.predict, model.predict_interval, lambda X: list(model.predict_batches(X)):
        (message,) = said(work, X)
        assert "20% in 'x'" in message
        assert "100% in 'date' (trained on 2020-01-0" in message
        assert "holds it level. A date's trend levels off, and its cycles go on" in message


def test_a_classifier_warns_once():
    X, y = table(400)
    model = PradaClassifier(random_state=0, max_order=1).fit(X, y > 1)
    for work in model.predict, model.predict_proba:
        assert len(said(work, X.assign(x=X["x"] + 20))) == 1


def test_ordinary_rows_are_quiet(model):
    X, y = table(300, 1)
    assert not said(model.predict, X)
    assert not said(model.predict, X.assign(x=X["x"].mask(X.index < 20, 50.0)))
    assert not said(model.predict, X.assign(idle=99.0, angle=X["angle"] + 60))
    assert not said(model.predict, later(X)[:1])
    assert not said(model.contributions, later(X))
    assert not said(model.marginal_effect, "x", later(X))
    assert not said(model.score, later(X), y)


def test_the_split_of_a_small_table_is_quiet():
    for seed in range(5):
        x = np.random.default_rng(seed).lognormal(size=(70, 2))
        assert not said(fit(x[:20], x[:20].sum(axis=1), max_order=1).predict, x[20:])


def test_a_large_table_is_judged_by_a_fair_sample(model):
    X = table(30_000, 1)[0]
    X.loc[25_000:, "x"] = 50.0
    assert len(said(model.predict, X)) == 1
    assert not said(model.predict, X[:26_000])


def test_batches_count_together(model):
    X = table(100, 1)[0]
    assert len(said(model.predict, iter([X, later(X), later(X)]))) == 1
    assert len(said(lambda: list(model.predict_batches(iter([later(X)] * 3))))) == 1
    assert not said(model.predict, iter([later(X)[:20], X, X, X]))


def test_other_warnings_are_not_repeated(model):
    (message,) = said(model.predict, table(50, 1)[0].to_numpy())
    assert "feature names" in message


def test_an_older_model_warns_too():
    model, rows = load(FIXTURES / "format-1.json"), fixture_rows()[0]
    rows["when"] += pd.Timedelta(days=9000)
    assert sum("in 'when'" in message for message in said(model.predict, rows)) == 1


@pytest.mark.usefixtures("in_empty_folder")
@pytest.mark.filterwarnings("always")
def test_the_command_warns_once(model, capsys):
    model.save("model.json")
    for name in "a.csv", "b.csv":
        later(table(50, 1)[0]).to_csv(name, index=False)
    assert main(["predict", "model.json", "a.csv", "b.csv"]) == 0
    assert capsys.readouterr().err.count("warning: many rows lie far outside") == 1
