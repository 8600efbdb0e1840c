import json
import os
import random
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from prada_fast import load
from prada_fast.storage import migrations
from prada_fast.storage.envelope import checksum
from tests.support.cases import quick_paper
from tests.support.saved import FIXTURES, fixture_rows


@pytest.fixture(scope="module")
def fitted():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"größe": rng.normal(size=300), "kind": rng.choice(["a", "b", None], 300)})
    y = np.sin(2 * X["größe"]) + (X["kind"] == "a")
    X.loc[::9, "größe"] = np.nan
    return quick_paper(n_jobs=1, device="cpu").fit(X, y), X


def test_a_loaded_model_is_the_saved_one(fitted, tmp_path):
    model, X = fitted
    model.save(tmp_path / "model.json")
    loaded = load(tmp_path / "model.json")
    assert np.array_equal(loaded.predict(X), model.predict(X))
    assert loaded.components_ == model.components_
    assert loaded.history_.equals(model.history_)
    assert loaded.schedule.get_params() == model.schedule.get_params()


def test_the_file_is_versioned_json_without_a_device(fitted, tmp_path):
    fitted[0].save(tmp_path / "model.json")
    text = (tmp_path / "model.json").read_text()
    assert json.loads(text)["version"] == 10
    assert "device" not in text
    assert "n_jobs" not in text


def test_a_failed_save_keeps_the_old_file(fitted, tmp_path, monkeypatch):
    def full_disk(_):
        raise OSError(28, "No space left on device")

    path = tmp_path / "model.json"
    path.write_text("old")
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match=r"No space.*model\.json"):
        fitted[0].save(path)
    assert path.read_text() == "old"
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda text: text[:-50], "cut short"),
        (lambda text: '{"a":' * 100_000, "not a model file"),
        (lambda text: "[1]", "not a prada_fast model"),
        (lambda text: text.replace('"version":10', '"version":99'), "upgrade"),
        (lambda text: text.replace('"n_rows":300', '"n_rows":301'), "edited or damaged"),
    ],
)
def test_bad_files_are_refused(fitted, tmp_path, damage, message):
    path = tmp_path / "model.json"
    fitted[0].save(path)
    path.write_text(damage(path.read_text()))
    with pytest.raises(ValueError, match=message):
        load(path)


FORMAT_1, FORMAT_2, FORMAT_3, FORMAT_4, FORMAT_6, FORMAT_7 = (
    (FIXTURES / f"format-{n}.json").read_text() for n in (1, 2, 3, 4, 6, 7)
)
FORMATS = st.integers(0, 5).map(
    [FORMAT_1, FORMAT_2, FORMAT_3, FORMAT_4, FORMAT_6, FORMAT_7].__getitem__
)


def test_a_model_of_format_1_loads_whole(tmp_path):
    """Never write these two files again: they stand for what users have saved."""
    model, (rows, expected) = load(FIXTURES / "format-1.json"), fixture_rows()
    np.testing.assert_allclose(model.predict(rows), expected, atol=1e-4)
    np.testing.assert_allclose(
        model.contributions(rows).sum(axis=1) + model.intercept_, expected, atol=1e-4
    )
    assert len(model.smaller(1).components_) == 1
    assert model.ar_rho_ is not None
    model.report(tmp_path / "report.html")
    model.save(tmp_path / "again.json")
    assert np.array_equal(load(tmp_path / "again.json").predict(rows), model.predict(rows))


def test_a_file_passes_through_each_later_migration_in_order(tmp_path, monkeypatch):
    real = migrations.STEPS
    steps = [lambda body: body | {"n_rows": 7}, lambda body: body | {"n_rows": 2 * body["n_rows"]}]
    monkeypatch.setattr(migrations, "STEPS", real + steps[:1])
    load(FIXTURES / "format-1.json").save(tmp_path / "two.json")
    monkeypatch.setattr(migrations, "STEPS", real + steps)
    load(FIXTURES / "format-1.json").save(tmp_path / "three.json")
    assert json.loads((tmp_path / "three.json").read_text())["version"] == len(real) + 3
    for path in FIXTURES / "format-1.json", tmp_path / "two.json", tmp_path / "three.json":
        assert "fitted to 14 rows" in load(path).summary()


def test_a_model_of_format_2_loads_whole(tmp_path):
    """Never write these two files again either."""
    model, rows = load(FIXTURES / "format-2.json"), pd.read_csv(FIXTURES / "format-2.csv")
    expected = rows.pop("prediction")
    np.testing.assert_allclose(model.predict(rows), expected, atol=1e-4)
    total = model.contributions(rows).sum(axis=1) + model.intercept_
    np.testing.assert_allclose(total, expected, atol=1e-4)
    assert "f(net), f(gross) partly cancel" in model.summary()
    assert len(model.smaller(1).components_) == 1
    model.report(tmp_path / "report.html")
    assert "joint effect</text>" in (tmp_path / "report.html").read_text()


def test_saving_again_changes_nothing_in_the_file(tmp_path):
    load(FIXTURES / "format-4.json").save(tmp_path / "again.json")
    again = json.loads((tmp_path / "again.json").read_text())
    migrated = migrations.migrate(json.loads(FORMAT_4)["model"], 4)
    assert again["model"] == json.loads(json.dumps(migrated))


def test_an_older_date_stays_one_feature(tmp_path):
    (old,) = (f for f in json.loads(FORMAT_4)["model"]["features"] if f["kind"] == "date")
    load(FIXTURES / "format-4.json").save(tmp_path / "again.json")
    again = json.loads((tmp_path / "again.json").read_text())
    assert again["version"] == 10
    assert old | {"kind": "whole date"} in again["model"]["features"]
    model = load(tmp_path / "again.json")
    assert model.model_.encoder.names == model.feature_names_in_.tolist()
    assert all(term.parts == term.features for term in model.components_)


@pytest.mark.filterwarnings("ignore:.*outside")
def test_a_model_of_format_5_loads_whole():
    """Never write these two files again."""
    model, path = load(FIXTURES / "format-5.json"), FIXTURES / "format-5.csv"
    expected = pd.read_csv(path)[["prediction", "low", "high"]]
    np.testing.assert_allclose(next(model.predict_batches(path, interval=0.9)), expected, atol=1e-3)
    assert "held-out groups of farm" in model.summary()
    assert "week of date share noise" in model.summary()
    assert model.term_table("date.season").notna().all(axis=None)
    assert model.stages_.stage.tolist() == ["basis search"]


def test_a_model_of_format_7_loads_whole(tmp_path):
    """Nor these two."""
    model, rows = load(FIXTURES / "format-7.json"), pd.read_csv(FIXTURES / "format-7.csv")
    np.testing.assert_allclose(model.predict(rows), rows["prediction"], rtol=1e-4)
    assert "by the committee" in model.summary()
    assert model.contrast("dose", 0, 1).se > 0
    assert -999 in model.term_table("debt")["debt"].to_numpy()
    assert model.validate(rows, rows["y"]).drift["psi"].notna().all()
    model.report(tmp_path / "report.html")
    model.save(tmp_path / "again.json")
    assert np.array_equal(load(tmp_path / "again.json").predict(rows), model.predict(rows))


@pytest.mark.filterwarnings("ignore:.*outside")
@pytest.mark.parametrize("name", ["format-8", "format-9"])
def test_a_model_with_detail_or_holidays_loads_whole(name, tmp_path):
    """Nor these four."""
    model, rows = load(FIXTURES / f"{name}.json"), pd.read_csv(FIXTURES / f"{name}.csv")
    np.testing.assert_allclose(model.predict(rows), rows["prediction"], atol=1e-4)
    model.report(tmp_path / "report.html")
    model.save(tmp_path / "again.json")
    assert np.array_equal(load(tmp_path / "again.json").predict(rows), model.predict(rows))


def test_a_model_of_format_4_loads_whole():
    """Nor these two."""
    model, path = load(FIXTURES / "format-4.json"), FIXTURES / "format-4.csv"
    expected = pd.read_csv(path, sep=";", decimal=",")[["prediction", "low", "high"]]
    np.testing.assert_allclose(next(model.predict_batches(path, interval=0.9)), expected, atol=1e-3)
    assert model.term_table("rate").notna().all(axis=None)
    assert (model.monotonic_cst, model.cyclic) == ({"rate": 1}, {"angle": (0, 360)})


def test_models_of_format_3_load_whole():
    """Nor these three."""
    rows = pd.read_csv(FIXTURES / "format-3.csv")
    classes, counts = load(FIXTURES / "format-3.json"), load(FIXTURES / "format-3-counts.json")
    np.testing.assert_allclose(classes.predict_proba(rows), rows[classes.classes_], atol=1e-4)
    np.testing.assert_allclose(counts.predict(rows), rows["prediction"], rtol=1e-4)
    assert classes.random_effects_.shape == (12, 3)


def test_migration_keeps_every_size_and_importance(tmp_path):
    load(FIXTURES / "format-1.json").save(tmp_path / "again.json")
    model = load(tmp_path / "again.json").model_
    for old, terms in zip(
        json.loads(FORMAT_1)["model"]["sizes"], (size.terms[0] for size in model.sizes), strict=True
    ):
        units = old["network"]["units"]
        assert terms.network.w2.tolist() == [unit["w2"] for unit in units]
        links = np.float32([weight for unit in units for weight in unit["w1"]])
        assert np.array_equal(terms.network.vector()[: len(links)], links)
        assert terms.variances.tolist() == old["variances"]
        assert not terms.cancelling


def test_a_wrong_type_is_refused_with_its_place(tmp_path):
    document = json.loads(FORMAT_1)
    document["model"]["target"]["spread"] = "wide"
    (path := tmp_path / "a.json").write_text(
        json.dumps(document | {"sha256": checksum(document["model"])})
    )
    with pytest.raises(ValueError, match=r"not a valid model file.*target\.spread"):
        load(path)


@pytest.fixture(scope="module")
def scratch(tmp_path_factory):
    return tmp_path_factory.mktemp("mutants") / "model.json"


@given(st.integers(0, len(FORMAT_1) - 3))
def test_any_truncation_is_refused(scratch, length):
    scratch.write_text(FORMAT_1[:length])
    with pytest.raises(ValueError, match=r"model\.json"):
        load(scratch)


def mutate(text, choose, value):
    """Replace one random node of the model, and return the document and whether it changed."""
    document = json.loads(text)
    parent, key = document, "model"
    while isinstance(node := parent[key], dict | list) and node and choose.random() < 0.9:
        parent, key = (
            node,
            choose.choice(list(node) if isinstance(node, dict) else range(len(node))),
        )
    changed, parent[key] = repr(parent[key]) != repr(value), value
    return document, changed


ODD_VALUES = st.sampled_from(
    [None, -1, 0, 10**9, 10**400, 1e300, float("nan"), "x", [], {}, [[]], True]
)


@given(FORMATS, st.integers().map(random.Random), ODD_VALUES)
def test_any_edit_is_refused(scratch, text, choose, value):
    document, changed = mutate(text, choose, value)
    scratch.write_text(json.dumps(document))
    if changed:
        with pytest.raises(ValueError, match="checksum"):
            load(scratch)


@settings(max_examples=120)
@given(FORMATS, st.integers().map(random.Random), ODD_VALUES)
def test_an_edit_with_a_mended_checksum_is_refused_or_harmless(scratch, text, choose, value):
    document, _ = mutate(text, choose, value)
    scratch.write_text(json.dumps(document | {"sha256": checksum(document["model"])}))
    tracemalloc.start()
    try:
        outcome = load(scratch).summary()
    except ValueError as error:
        outcome = str(error)
    finally:
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert "fitted to" in outcome or "not a valid model file" in outcome
    assert peak < 100 * len(text)
