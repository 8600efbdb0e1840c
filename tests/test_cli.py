import io
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

from prada_fast import load
from prada_fast.cli import main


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
    assert (fit_output.returncode, fit_output.stderr) == (0, "Saved model.json\n")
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
        ("predict rows.csv rows.csv", "not a model file"),
    ],
)
def test_a_mistake_is_one_line_and_exit_code_2(command, message, capsys):
    with pytest.raises(SystemExit, match="2"):
        sys.exit(main(command.split()))
    out, err = capsys.readouterr()
    assert not out
    assert err.count("\n") == 1
    assert message in err


def test_demo_and_info(capsys):
    assert main(["demo"]) == main(["info"]) == 0
    out = capsys.readouterr().out
    assert all(text in out for text in ("f(x1)", "f(x4)", "Not used: x5", "instruction set"))
