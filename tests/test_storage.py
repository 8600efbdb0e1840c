import json
import os

import numpy as np
import pandas as pd
import pytest

from prada_fast import load
from tests.support.cases import quick_paper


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
    assert json.loads(text)["version"] == 1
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
        (lambda text: "[1]", "not a prada_fast model"),
        (lambda text: text.replace('"version": 1', '"version": 99'), "upgrade"),
        (lambda text: text.replace('"n_rows": 300', '"n_rows": 301'), "edited or damaged"),
    ],
)
def test_bad_files_are_refused(fitted, tmp_path, damage, message):
    path = tmp_path / "model.json"
    fitted[0].save(path)
    path.write_text(damage(path.read_text()))
    with pytest.raises(ValueError, match=message):
        load(path)
