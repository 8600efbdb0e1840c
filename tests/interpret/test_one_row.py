"""One row's prediction, explained."""

import io

import numpy as np
import pandas as pd
import pytest

from prada_fast import report
from prada_fast.cli import main
from tests.support import targets


@pytest.fixture(scope="module")
def counts():
    X, y, _ = targets.make("poisson", 800)
    return targets.estimator("poisson", max_order=1).fit(X, y), X


@pytest.mark.parametrize(
    "form", [lambda row: row, dict, lambda row: row.to_frame().T.infer_objects()]
)
def test_the_waterfall_runs_from_the_average_to_the_prediction(counts, form):
    model, X = counts
    ax, terms = report.plot_row(model, form(X.iloc[3])), model.contributions(X).iloc[3]
    widths = [bar.get_width() for bar in ax.patches]
    np.testing.assert_allclose(widths, sorted(terms, key=abs, reverse=True), atol=1e-6)
    assert ax.patches[0].get_x() == pytest.approx(model.intercept_)
    assert f"kind = {X['kind'][3]}" in [label.get_text() for label in ax.get_yticklabels()]


def test_the_waterfall_of_many_classes_is_for_the_predicted_one():
    X, y, _ = targets.make("multiclass", 400)
    model = targets.estimator("multiclass", max_order=1).fit(X, y)
    for row in range(3):
        title = report.plot_row(model, X.iloc[row]).get_title()
        assert f"y = {model.predict(X)[row]}" in title
    with pytest.raises(ValueError, match="one row"):
        report.plot_row(model, X)


def test_the_command_gives_reasons_intervals_and_ids(counts, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    model, X = counts
    model.save("model.json")
    ids = ["007", "1e3", "NA", "12345678901234567890", "=1+1"]
    X[:5].assign(id=ids).to_csv("rows.csv", index=False)
    line = ["predict", "model.json", "rows.csv", "--reasons", "2", "--interval", "0.9"]
    assert main([*line, "--keep", "id", "kind"]) == 0
    found = pd.read_csv(io.StringIO(capsys.readouterr().out), dtype={"id": str}, na_filter=False)
    assert found["id"].tolist() == [*ids[:4], "'=1+1"]
    assert found["kind"].tolist() == X["kind"][:5].tolist()
    assert found["reason_1"].tolist() == model.contributions(X[:5]).abs().idxmax(axis=1).tolist()
    np.testing.assert_allclose(found[["low", "high"]], model.predict_interval(X[:5]), rtol=1e-5)
    assert main([*line, "--keep", "absent"]) == 2


def test_reasons_go_by_size_whatever_their_sign(counts):
    model, X = counts
    terms, found = model.contributions(X), next(model.predict_batches(X, reasons=2))
    assert (found["effect_1"] < 0).any()
    assert found["reason_1"].tolist() == terms.abs().idxmax(axis=1).tolist()
    sizes = -np.sort(-terms.abs().to_numpy())[:, :2]
    np.testing.assert_allclose(found[["effect_1", "effect_2"]].abs(), sizes, rtol=1e-6)
