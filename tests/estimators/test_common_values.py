"""Codes and spikes get effects of their own, and weights count in what is rare or typical."""

import numpy as np
import pandas as pd
import pytest

from prada_fast.data.features.categories import CategoryFeature
from prada_fast.data.features.layout import Layout, Role
from prada_fast.data.features.numbers import NumberFeature
from prada_fast.data.notices import DataWarning
from tests.support.databases import in_duckdb, in_onnxruntime, in_sqlite
from tests.support.fits import fit

ROWS = 2000


def coded(seed):
    rng = np.random.default_rng(seed)
    kind = rng.choice(5, ROWS, p=[0.45, 0.15, 0.15, 0.15, 0.1])
    amount = rng.lognormal(0, 0.8, ROWS)
    x = np.choose(kind, [amount, -999.9, 999_999, 1.0, np.nan])
    mean = np.choose(kind, [np.log(amount), 2, -1, 1.5, -2])
    return pd.DataFrame({"x": x}), mean + rng.normal(0, 0.2, ROWS), mean


@pytest.fixture(scope="module")
def model():
    return fit(*coded(0)[:2])


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_codes_and_a_spike_leave_the_curve_to_the_rest(model, dtype):
    X, _, mean = coded(1)
    assert np.std(model.predict(X.astype(dtype)) - mean) < 0.05
    found = model.contrast("x", -999.9, 999_999)
    assert found["estimate"] == pytest.approx(-3, abs=0.06)
    assert 0.01 < found["se"] < 0.03


def test_the_exports_know_them(model, tmp_path):
    X, scope = coded(1)[0], {}
    exec(model.formula("python"), scope)
    model.to_onnx(tmp_path / "model.onnx")
    for found in (
        scope["predict"](X),
        in_duckdb(model.to_sql("t", dialect="duckdb"), "t", X).iloc[:, -1],
        in_sqlite(model.to_sql("t", dialect="sqlite"), "t", X).iloc[:, -1],
        in_onnxruntime(tmp_path / "model.onnx", X)[0],
    ):
        np.testing.assert_allclose(np.ravel(found), model.predict(X), atol=1e-3)


def test_a_monotone_curve_has_no_spike_and_frees_its_codes():
    with pytest.warns(DataWarning, match="a code gets an effect of its own"):
        model = fit(*coded(0)[:2], monotonic_cst={"x": 1})
    rising = model.predict(pd.DataFrame({"x": np.union1d(np.linspace(0, 9, 200), [1.0])}))
    assert np.diff(rising).min() > -1e-5
    assert model.predict(pd.DataFrame({"x": [-999.9]})) == pytest.approx(2, abs=0.1)


@pytest.mark.parametrize("least", [0, 100])
def test_a_required_line_runs_through_the_zeros(least):
    rng = np.random.default_rng(0)
    x = (rng.random(ROWS) < 0.6) * rng.uniform(least, least + 10, ROWS)
    y = 0.1 * x + (x == 0) + rng.normal(0, 0.3, ROWS)
    found = fit(pd.DataFrame({"x": x}), y, terms={"x": "linear"}).contrast("x", 0, 1)
    assert found["estimate"] == pytest.approx(np.polyfit(x, y, 1)[0], rel=0.01)


def test_ordinary_ties_are_not_set_apart():
    rng = np.random.default_rng(0)
    doses, counts = 2.0 ** rng.integers(10, size=ROWS), rng.geometric(0.1, ROWS) - 1.0
    for values in (doses, counts, rng.normal(size=ROWS).round(1), rng.integers(2, size=ROWS) * 1e6):
        assert not NumberFeature.fit("x", values, None, robust=True).common


def test_a_missing_number_is_coded_as_among_repeated_rows():
    values, weight = np.array([1, 2, 3, 4, np.nan]), np.array([1, 1, 2, 4, 2])
    ours = NumberFeature.fit("x", values, weight / 3)
    repeated = NumberFeature.fit("x", values.repeat(weight), None)
    assert (ours.fill, ours.missing_share) == pytest.approx((repeated.fill, repeated.missing_share))


def test_weights_count_in_what_is_rare():
    labels = pd.Series(["usual"] * 300 + ["heavy"] * 2 + ["slight"] * 20 + ["single"])
    weight = labels.map({"usual": 1, "heavy": 50, "slight": 1e-6, "single": 5}).to_numpy()
    feature = CategoryFeature.fit("kind", labels, weight, robust=True)
    kept = [level for level, share in zip(feature.levels, feature.shares, strict=True) if share]
    assert kept == ["heavy", "usual"]
    flags = np.column_stack([(labels == level) - 0.1 for level in ("heavy", "slight")])
    assert Layout([[Role.FLAG]] * 2).supported_by(flags, weight).for_lines.tolist() == [True, False]
