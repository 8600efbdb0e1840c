"""Nothing that took time, and no file of the user's, is lost."""

import errno
import os
import re
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from prada_fast import PradaRegressor, load
from prada_fast.cli import main
from prada_fast.training import checkpoint
from tests.support.cases import quick_paper

FIT = ["fit", "rows.csv", "--target", "y", "--jobs", "1"]


@pytest.fixture(autouse=True)
def rows(in_empty_folder):
    rows = pd.DataFrame({"x": np.arange(40) % 7, "y": np.arange(40) % 7 * 2.0})
    rows.to_csv("rows.csv", index=False)
    return rows


def no_space(*_):
    raise OSError(errno.ENOSPC, "No space left on device")


def test_output_to_a_descriptor_appends():
    main(FIT)
    Path("all.csv").write_text("earlier\n")
    with open("all.csv", "a") as file:
        Path("out").symlink_to(f"/dev/fd/{file.fileno()}")  # as /dev/stdout is
        assert main(["predict", "model.json", "rows.csv", "--out", "out"]) == 0
    assert Path("all.csv").read_text().startswith("earlier\nprediction\n")


def test_a_folder_that_takes_no_file_stops_the_run_at_once(monkeypatch, capsys):
    Path("model.json").write_text("old")
    monkeypatch.setattr(os, "fsync", no_space)
    assert main(FIT) == 2
    assert capsys.readouterr().err == "prada-fast: error: model.json: No space left on device\n"


def test_a_failed_save_leaves_the_summary_and_a_spare_copy(monkeypatch, capsys, tmp_path):
    save = PradaRegressor.save
    monkeypatch.setattr(
        PradaRegressor, "save", lambda m, to: (no_space if to == "model.json" else save)(m, to)
    )
    monkeypatch.setenv("TMPDIR", str(tmp_path))
    assert main(FIT) == 2
    out, err = capsys.readouterr()
    assert "f(x)" in out
    assert load(re.search("saved as (.*) instead", err)[1]).components_


def test_a_full_disk_ends_the_checkpoint_and_not_the_fit(monkeypatch, rows):
    monkeypatch.setattr(checkpoint, "replacing_bytes", no_space)
    with pytest.warns(UserWarning, match="goes on without its checkpoint"):
        assert quick_paper(checkpoint="saved").fit(rows, "y").components_


def test_a_tmpdir_that_is_not_there_is_told(monkeypatch):
    tempfile.gettempdir()
    monkeypatch.setenv("TMPDIR", "nowhere")
    with pytest.warns(UserWarning, match="TMPDIR is nowhere"):
        quick_paper().fit("rows.csv", "y")


def test_our_own_failure_is_not_called_a_mistake(monkeypatch):
    monkeypatch.setattr(PradaRegressor, "describe_features", lambda _: np.zeros(3).reshape(2))
    with pytest.raises(ValueError, match="reshape"):
        main(FIT)


def test_a_constant_target_is_called_one(rows, capsys):
    rows.assign(y=1.5).to_csv("rows.csv", index=False)
    assert main(FIT) == 0
    assert "the target is constant" in capsys.readouterr().out
