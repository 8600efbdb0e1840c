"""Where the package meets databases, workbooks, Arrow, torchrun and its own files."""

import re
import sqlite3
import subprocess
import sys

import numpy as np
import onnx
import onnxruntime
import pandas as pd
import pyarrow as pa
import pytest

from prada_fast import InputError, PradaClassifier, PradaRegressor, load
from prada_fast.cli import main

ROWS = 300


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def line(rng):
    X = pd.DataFrame({"x": rng.normal(size=ROWS), "kind": rng.choice(["u", "v"], ROWS)})
    y = 2 * X.x + (X.kind == "u") + rng.normal(0, 0.3, ROWS)
    return PradaRegressor(random_state=0).fit(X, y), X, y


@pytest.mark.parametrize("library", ["sqlite3", "apsw"])  # the second brings a newer SQLite
def test_sqlite_finds_levels_of_many_digits(rng, library):
    levels = [1 / 3, 0.1, 0.1 + 0.2, 2 / 3, 1e-7 / 3, 1.0]
    X = pd.DataFrame({"share": np.tile(levels, 50)})
    model = PradaRegressor(categorical=["share"]).fit(X, rng.normal(X.index % 6, 0.1))
    connect = sqlite3.connect if library == "sqlite3" else pytest.importorskip("apsw").Connection
    database = connect(":memory:")
    database.execute("CREATE TABLE given (share REAL)")
    database.executemany("INSERT INTO given VALUES (?)", [(level,) for level in levels])
    found = np.ravel(database.execute(model.to_sql("given", "sqlite")).fetchall())
    database.close()
    np.testing.assert_allclose(found, model.predict(X[:6]), atol=1e-4)


def test_no_two_columns_of_a_result_differ_only_in_case(line):
    model, X, _ = line
    with pytest.raises(InputError, match="cannot keep 'Prediction'"):
        model.to_sql("given", keep=["Prediction"])
    model = PradaClassifier().fit(X, np.select([X.x > 0.5, X.x < -0.5], ["A", "a"], "b"))
    names = [name.lower() for name in re.findall(r'AS "(.*?)"', model.to_sql("given"))]
    assert len(set(names)) == len(names) == 4


def test_onnx_gives_nan_where_a_runtime_lets_a_refusal_pass(line, tmp_path):
    line[0].to_onnx(path := tmp_path / "model.onnx")
    made = onnx.load(path)
    for node in (node for node in made.graph.node if node.op_type == "Gather" and node.name):
        node.input[0] = "lenient"  # has room for the index that should fail
    made.graph.initializer.append(onnx.numpy_helper.from_array(np.zeros(2), "lenient"))
    session = onnxruntime.InferenceSession(made.SerializeToString())
    inputs = {"x": np.array([0.5, np.inf, 0.5]), "kind": np.array(["u", "u", "\tu"], object)}
    assert np.isnan(session.run(None, inputs)[0]).tolist() == [False, True, True]


def test_validate_groups_by_far_dates_and_by_arrow_columns(line, rng):
    model, X, y = line
    ends = np.array(["1500-01-01", "9999-12-31"] * (ROWS // 2), "M8[s]")
    groups = model.validate(X.assign(end=ends), y, by="end").groups
    assert list(groups.group[groups.feature == "end"]) == ["1500-01-01", "9999-12-31"]
    expected = model.validate(X, y, by=(values := rng.normal(size=ROWS))).groups
    for by in (pa.array(values), pa.chunked_array([values])):
        pd.testing.assert_frame_equal(model.validate(X, y, by=by).groups, expected)


@pytest.mark.parametrize("setting", ["time", "groups", "random_effect", "offset"])
@pytest.mark.parametrize("kind", [np.array, pd.Series, list])
def test_values_in_place_of_a_columns_name_are_refused(line, setting, kind):
    with pytest.raises(InputError, match=f"{setting} must hold a column's name.*not 300 values"):
        PradaRegressor(**{setting: kind(range(ROWS))}).fit(*line[1:])


def test_a_workbook_keeps_early_dates_and_odd_labels(rng, tmp_path):
    days, city = rng.integers(0, 15_000, ROWS), rng.choice(["New_x0020_York", "Oslo"], ROWS)
    wide = "\U0001f600" * 20
    X = pd.DataFrame({"built": np.datetime64("1850-01-01", "s") + 86_400 * days, wide: city})
    y = days / 1000 + 3 * (city == "Oslo") + rng.normal(size=ROWS)
    PradaRegressor(time=None).fit(X, y).to_tables(X).to_excel(path := tmp_path / "tables.xlsx")
    sheets = pd.read_excel(path, None, engine="calamine")
    assert max(len(name.encode("utf-16-le")) // 2 for name in sheets) <= 31
    cities, dates = (next(s for s in sheets.values() if n in s) for n in (wide, "built.trend"))
    assert "New_x0020_York" in list(cities[wide])
    assert dates.iloc[:, 1].dropna().str.fullmatch(r"18\d\d-\d\d-\d\d").all()


@pytest.mark.parametrize("change", [1e40, -1e20, {0: 1e40, 1: 0}])
def test_an_edit_that_overflows_is_refused(line, change):
    with pytest.raises(InputError, match="overflow"):
        line[0].edit("x", change, line[1])


def test_an_edit_that_overflows_a_rate_is_refused(line, rng):
    model = PradaRegressor(loss="poisson").fit(X := line[1], rng.poisson(np.exp(X.x)))
    with pytest.raises(InputError, match="overflow"):
        model.edit("x", 1000, X)


def test_a_loaded_model_saves_the_bytes_that_it_came_from(line, tmp_path):
    line[0].save(first := tmp_path / "first.json")
    load(first).save(second := tmp_path / "second.json")
    assert first.read_bytes() == second.read_bytes()


def test_predictions_go_to_parquet_with_their_types(line, tmp_path, monkeypatch, capsys):
    model, X, _ = line
    monkeypatch.chdir(tmp_path)
    model.save("model.json")
    X.assign(id="=" + X.index.astype(str)).to_parquet("rows.parquet")
    main(["predict", "model.json", "rows.parquet", "--keep=id", "--reasons=3", "--out=out.parquet"])
    found = pd.read_parquet("out.parquet")
    np.testing.assert_array_equal(found.prediction, model.predict(X))
    assert found.id[1] == "=1"
    main(["predict", "model.json", "rows.parquet", "--out", "out.xlsx"])
    assert "out.xlsx gets plain CSV" in capsys.readouterr().err


def test_a_script_with_its_own_process_group_can_join_the_cluster(tmp_path):
    (script := tmp_path / "job.py").write_text(
        "import torch.distributed as ranks\n"
        "from prada_fast import join_cluster\n"
        "ranks.init_process_group('gloo')\n"
        "assert join_cluster().size == 2\n"
    )
    launch = [sys.executable, "-m", "torch.distributed.run", "--standalone", "--nproc-per-node=2"]
    launch += ["--local-addr=127.0.0.1", str(script)]
    done = subprocess.run(launch, capture_output=True, text=True, timeout=120)
    assert done.returncode == 0, done.stderr[-1500:]
