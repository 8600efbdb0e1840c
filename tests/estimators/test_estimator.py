import io
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import torch
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

from prada_fast import PaperSchedule, PradaRegressor, fit_and_evaluate
from tests.support.cases import quick_paper
from tests.support.fits import EXPECTED_FAILURES


@parametrize_with_checks(
    [PradaRegressor(n_hidden=8), quick_paper()], expected_failed_checks=lambda _: EXPECTED_FAILURES
)
def test_scikit_learn_checks(estimator, check):
    check(estimator)


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.uniform(-2, 2, (400, 3)) * [1, 100, 1], columns=["a", "b", "idle"])
    return X, (10 * np.sin(2 * X["a"]) + 0.05 * X["b"] + rng.normal(0, 0.5, 400)).rename("yield")


@pytest.fixture(scope="module")
def model(data):
    return quick_paper().fit(*data)


def test_components_are_in_the_users_names_and_units(model):
    curve, line = model.components_
    assert (curve.features, curve.is_linear, line.features) == (("a",), False, ("b",))
    assert line.slope == pytest.approx(0.05, rel=0.1)  # the lasso shrinks it
    assert curve.importance + line.importance == pytest.approx(1)
    assert model.feature_importances_.tolist() == [curve.importance, line.importance, 0]


def test_the_history_ends_at_the_error_of_the_model_before_any_split(data):
    model = quick_paper().set_params(schedule__linear_tol=0).fit(*data)
    error = np.mean((model.predict(data[0]) - data[1]) ** 2)
    assert model.history_["mse"].iloc[-1] == pytest.approx(error, rel=0.01)


def test_summary(model):
    text = model.summary()
    assert text.startswith("yield: 2 terms")
    assert "f(b)  linear, slope 0.0" in text
    assert text.endswith("Not used: idle")


def test_saliency_equals_finite_differences(model, data):
    X = data[0]
    for name, found in model.saliency(X).items():
        step = X[name].std() * 1e-2
        up, down = (model.predict(X.assign(**{name: X[name] + s})) for s in (step, -step))
        assert found == pytest.approx(np.abs(up - down).mean() / (2 * step), rel=2e-3)


@pytest.mark.parametrize(
    "convert", [pl.from_pandas, pa.table, np.array, lambda X: torch.tensor(X.to_numpy())]
)
def test_every_kind_of_table_gives_the_same_model(model, data, convert):
    X, y = data
    other = quick_paper().fit(convert(X), torch.tensor(y.to_numpy()))
    assert np.array_equal(other.predict(convert(X)), model.predict(X))


def test_pipeline_grid_search_clone_and_pickle(model, data):
    pipeline = make_pipeline(StandardScaler(), quick_paper())
    search = GridSearchCV(pipeline, {"pradaregressor__schedule__lam": [1e4, 0.01]}, cv=2).fit(*data)
    assert search.best_params_ == {"pradaregressor__schedule__lam": 0.01}
    for copy in (pickle.loads(pickle.dumps(model)), clone(model).fit(*data)):
        assert np.array_equal(copy.predict(data[0]), model.predict(data[0]))


def test_a_named_schedule_takes_parameters():
    schedule = PradaRegressor(schedule="paper").set_params(schedule__lam=2).schedule
    assert isinstance(schedule, PaperSchedule)
    assert schedule.lam == 2


def test_weights_decide_between_conflicting_rows():
    x = np.tile(np.linspace(-1, 1, 100), 2)
    y = np.concatenate([x[:100], -x[100:]])
    model = quick_paper().fit(x[:, None], y, sample_weight=np.repeat([9, 1], 100))
    assert np.polyfit(x, model.predict(x[:, None]), 1)[0] == pytest.approx(0.8, abs=0.05)


def test_a_failed_fit_leaves_no_model(data):
    model = quick_paper().fit(*data)
    with pytest.raises(ValueError, match="400 rows but yield has 3"):
        model.fit(data[0], data[1][:3])
    with pytest.raises(NotFittedError):
        model.predict(data[0])


@pytest.mark.parametrize(
    ("verbose", "terminal", "expected"),
    [("auto", True, "%|"), ("auto", False, ""), (False, True, ""), (True, False, ": dense\n")],
)
def test_progress(data, monkeypatch, capsys, verbose, terminal, expected):
    stream = io.StringIO()
    stream.isatty = lambda: terminal
    monkeypatch.setattr("sys.stderr", stream)
    quick_paper(verbose=verbose).fit(*data)
    assert expected in stream.getvalue() if expected else not stream.getvalue()
    assert not capsys.readouterr().out


@pytest.mark.parametrize(
    "settings",
    [
        {"n_hidden": 0},
        {"schedule": "fast"},
        {"max_order": 0},
        {"max_components": 1.5},
        {"device": "tpu"},
        {"n_jobs": 0},
        {"random_state": -1},
        {"categorical": [7]},
        {"max_components": True},
    ],
)
def test_bad_settings_are_named(data, settings):
    with pytest.raises(ValueError, match=next(iter(settings))):
        quick_paper(**settings).fit(*data)


def test_data_read_once_serve_a_fit_and_a_held_out_score(data):
    model = quick_paper()
    rows = model.read(*data)
    expected = quick_paper().fit(*data).predict(data[0])
    assert np.array_equal(model.fit(rows).predict(data[0]), expected)
    assert fit_and_evaluate(model, rows).n_rows == 80
    assert "Held-out" in model.summary()
    assert np.array_equal(next(model.predict_batches(data[0]))["prediction"], expected)
    with pytest.raises(ValueError, match="their own target"):
        model.fit(rows, data[1])
