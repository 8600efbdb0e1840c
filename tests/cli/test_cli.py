import csv
import io
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from prada_fast import PradaRegressor, load
from prada_fast.cli import main
from tests.support.targets import make


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder, rng = tmp_path_factory.mktemp("cli"), np.random.default_rng(0)
    frame = pd.DataFrame(rng.uniform(-2, 2, (150, 3)), columns=["age", "water", "batch"])
    frame["strength (MPa, dry) "] = np.sin(2 * frame["age"]) + rng.normal(0, 0.05, 150)
    frame.to_csv(folder / "rows.csv", index=False)
    return folder


@pytest.fixture(scope="module")
def fit_output(folder):
    command = ["fit", "rows.csv", "--target", "strength (MPa, dry)", "--drop", "batch"]
    return subprocess.run(
        [sys.executable, "-m", "prada_fast", *command], cwd=folder, capture_output=True, text=True
    )


@pytest.fixture(autouse=True)
def _in_the_folder(folder, fit_output, monkeypatch):
    monkeypatch.chdir(folder)


def test_fit_prints_components_and_a_held_out_score(fit_output):
    assert fit_output.returncode == 0
    assert all(line in fit_output.stderr for line in ("Read 150 rows\n", "Numbers: age, water\n"))
    assert "\r" not in fit_output.stderr
    assert "f(age)" in fit_output.stdout
    assert "batch" not in fit_output.stdout
    assert 0.95 < float(fit_output.stdout.split("Held-out R²: ")[1].split()[0]) < 1


def test_predict_uses_the_saved_model(capsys):
    expected = load("model.json").predict(pd.read_csv("rows.csv"))
    assert main(["predict", "model.json", "rows.csv"]) == 0
    assert main(["predict", "model.json", "rows.csv", "--out", "out.csv"]) == 0
    for source in (io.StringIO(capsys.readouterr().out), "out.csv"):
        np.testing.assert_allclose(pd.read_csv(source)["prediction"], expected, atol=1e-6)


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("fit rows.csv --target watr", "did you mean 'water'"),
        ("fit none.csv --target age", "none.csv"),
        ("fit rows.csv --target age --out none/model.json", "no writable folder"),
        ("fit rows.csv --target age --out rows.csv", "overwrite an input"),
        ("fit rows.csv", "--target"),
        ("predict rows.csv rows.csv", "not a prada_fast model"),
    ],
)
def test_a_mistake_is_one_line_and_exit_code_2(command, message, capsys):
    with pytest.raises(SystemExit, match="2"):
        sys.exit(main(command.split()))
    out, err = capsys.readouterr()
    assert not out
    assert err.count("\n") == 1
    assert message in err


def test_reports_and_stability(capsys):
    fit = "fit rows.csv --out other.json --report a.html --stability 3 --max-order 1 --target"
    assert main([*fit.split(), "strength (MPa, dry)"]) == 0
    assert "3 refits" in capsys.readouterr().out
    assert main(["report", "model.json", "--out", "b.html"]) == 0
    assert main(["report", "model.json", "rows.csv", "--out", "c.html"]) == 0
    pages = [Path(f"{name}.html").read_text() for name in "abc"]
    assert "of the refits" in pages[0]
    assert "30 rows drawn at random" in pages[1]
    assert "150 rows given" in pages[2]


def test_names_cannot_become_spreadsheet_formulas(capsys):
    names = ["=1+1", "@a;=2+2", "-b\t=3+3", 'c",=4+4']
    X = pd.DataFrame(np.random.default_rng(0).normal(size=(100, 4)), columns=names)
    PradaRegressor(random_state=0).fit(X, X.sum(axis=1)).save("odd.json")
    X.to_parquet("odd.parquet")
    assert main(["predict", "odd.json", "odd.parquet", "--contributions"]) == 0
    header = capsys.readouterr().out.splitlines()[0]
    assert len(next(csv.reader([header]))) == 5
    for delimiter in ",;\t":
        assert all(
            cell[0] not in "=+-@" for cell in next(csv.reader([header], delimiter=delimiter))
        )


def test_a_failed_run_leaves_the_old_model():
    before = Path("model.json").read_bytes()
    assert main(["fit", "rows.csv", "--target", "age", "--max-order", "0"]) == 2
    assert Path("model.json").read_bytes() == before


def test_demo_and_info(capsys):
    assert main(["demo"]) == main(["info"]) == 0
    out = capsys.readouterr().out
    assert all(text in out for text in ("f(x1)", "f(x4)", "Not used: x5", "instruction set"))


def run_on(kind, capsys, *flags, change=lambda y: y):
    X, y, _ = make(kind, 500)
    X.assign(y=change(y)).to_csv("other.csv", index=False)
    code = main(["fit", "other.csv", "--target", "y", "--out", "other.json", *flags])
    return code, "".join(capsys.readouterr()), X


@pytest.mark.parametrize(
    ("kind", "change", "labels"),
    [
        (
            "multiclass",
            lambda y: y.replace({"low": "=1+1", "mid": "a;@b"}),
            {"'=1+1", "a;'@b", "high"},
        ),
        ("binary", lambda y: y == "low", {False, True}),
    ],
)
def test_text_or_booleans_make_a_classifier(capsys, kind, change, labels):
    code, said, X = run_on(kind, capsys, change=change)
    assert (code, "is a classifier" in said, "Held-out log loss" in said) == (0, True, True)
    assert main(["predict", "other.json", "other.csv", "--contributions"]) == 0
    found = pd.read_csv(io.StringIO(capsys.readouterr().out))
    assert set(found["prediction"]) <= labels
    assert found["prediction"].nunique() > 1
    assert all(name[0].isalpha() for name in found)
    np.testing.assert_allclose(
        found.filter(regex="^probability"), load("other.json").predict_proba(X), atol=1e-6
    )
    assert main(["report", "other.json", "other.csv"]) == 0


def test_zeros_and_ones_stay_a_regression_with_a_hint(capsys):
    _, said, _ = run_on("binary", capsys, change=lambda y: (y == "low") * 1)
    assert ("add --loss log_loss" in said, type(load("other.json"))) == (True, PradaRegressor)
    run_on("binary", capsys, "--loss", "log_loss", change=lambda y: (y == "low") * 1)
    assert load("other.json").classes_.tolist() == [0, 1]


def test_a_stray_word_does_not_make_a_classifier(capsys):
    code, said, _ = run_on(
        "poisson", capsys, change=lambda y: y.astype(object).mask(y.index == 3, "two")
    )
    assert (code, "'two'" in said) == (2, True)


def test_losses_and_their_flags(capsys):
    code, said, _ = run_on("poisson", capsys, "--loss", "poisson", "--exposure", "years")
    assert (code, "Exposure: years" in said, "Held-out Poisson deviance" in said) == (0, True, True)
    assert "pinball" in run_on("quantile", capsys, "--loss", "quantile", "--quantile", "0.8")[1]
    assert load("other.json").quantile == 0.8
    code, said, _ = run_on("poisson", capsys, "--exposure", "years")
    assert (code, "--exposure needs --loss poisson" in said) == (2, True)


def test_weights_reach_the_fit_and_its_held_out_error(tmp_path):
    """The rows that hardly count have the opposite slope."""
    rng, counts = np.random.default_rng(0), np.arange(600) % 2 == 0
    x, rows, out = rng.uniform(-1, 1, 600), tmp_path / "rows.csv", tmp_path / "model.json"
    y = np.where(counts, x, -x) + rng.normal(0, 0.1, 600)
    pd.DataFrame({"x": x, "y": y, "w": np.where(counts, 1, 1e-4)}).to_csv(rows, index=False)
    assert main(["fit", str(rows), "--target", "y", "--weight", "w", "--out", str(out)]) == 0
    model = load(out)
    assert model.feature_names_in_.tolist() == ["x"]
    np.testing.assert_allclose(model.predict(pd.DataFrame({"x": x})), x, atol=0.05)
    assert model.model_.evaluation.rmse == pytest.approx(0.1, rel=0.25)


def test_the_saved_model_has_seen_the_held_out_rows_too(fit_output):
    assert "fitted to 150 rows" in fit_output.stdout
    assert "on 30 rows" in fit_output.stdout


def test_an_ascii_locale_loses_neither_the_fit_nor_a_label(tmp_path):
    def run(line):
        env = os.environ | {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
        command = [sys.executable, "-m", "prada_fast", *line.split()]
        return subprocess.check_output(command, cwd=tmp_path, env=env).decode()

    x = np.linspace(-1, 1, 100)
    rows = pd.DataFrame({"größe": x, "city": np.where(x > 0, "Malmö", "東京")})
    rows.to_csv(tmp_path / "rows.csv", index=False)
    assert r"f(gr\xf6\xdfe)" in run("fit rows.csv --target city --report report.html")
    assert "東京" in run("predict model.json rows.csv")
    assert '"größe"' in run("export model.json --to sql --table rows")
