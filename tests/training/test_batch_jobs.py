"""Checkpoints, signals and ranks, with real processes."""

import os
import pickle
import signal
import subprocess
import sys
import zlib

import numpy as np
import pytest

from prada_fast.datasets import make_legendre
from tests.support.cases import quick_paper
from tests.support.fits import fit
from tests.support.jobs import FIT, finish, start, wait_for_step, write_rows

X, Y = make_legendre(70_000, random_state=0)
SMALL = X[:500], Y[:500]


@pytest.mark.parametrize("schedule", ["auto", quick_paper().schedule], ids=["auto", "paper"])
def test_a_fit_resumes_from_any_step_to_the_same_model(tmp_path, schedule):
    settings = {"schedule": schedule, "n_hidden": 8}
    unbroken = fit(*SMALL, **settings)
    fit(*SMALL, checkpoint=tmp_path, **settings)
    count = len(list(tmp_path.glob("*.step")))
    for kept in (count, count - 1, count // 2, 1, 0):
        for step in sorted(tmp_path.glob("*.step"))[kept:]:
            step.unlink()
        resumed = fit(*SMALL, checkpoint=tmp_path, **settings)
        assert not any(b"prada_fast" in step.read_bytes() for step in tmp_path.glob("*.step"))
        assert np.array_equal(resumed.predict(X), unbroken.predict(X))
        assert resumed.history_.equals(unbroken.history_)


def test_a_fit_without_a_seed_resumes_with_the_one_it_drew(tmp_path):
    model = quick_paper(checkpoint=tmp_path, random_state=None)
    assert np.array_equal(model.fit(*SMALL).predict(X), model.fit(*SMALL).predict(X))


def test_another_fits_checkpoint_is_refused(tmp_path):
    quick_paper(checkpoint=tmp_path).fit(*SMALL)
    for changes, y, cause in [
        ({"n_hidden": 9}, SMALL[1], "settings"),
        ({"random_state": 1}, SMALL[1], "seed"),
        ({}, SMALL[1][::-1], "data"),
    ]:
        with pytest.raises(ValueError, match=f"differs from this fit in its {cause}"):
            quick_paper(checkpoint=tmp_path, **changes).fit(SMALL[0], y)


def test_a_damaged_or_foreign_step_is_refused(tmp_path):
    model = quick_paper(checkpoint=tmp_path).fit(*SMALL)
    step, foreign = tmp_path / "000002.step", pickle.dumps(os.getcwd)
    for content in (step.read_bytes()[:-1], zlib.crc32(foreign).to_bytes(4) + foreign):
        step.write_bytes(content)
        with pytest.raises(ValueError, match="damaged at 000002"):
            model.fit(*SMALL)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    write_rows(folder := tmp_path_factory.mktemp("job"), X, Y)
    subprocess.run([sys.executable, *FIT, "--out", "alone.json"], cwd=folder, check=True)
    return folder


def test_a_job_survives_sigkill_and_sigterm(folder):
    for steps, how, code in [(2, signal.SIGKILL, -signal.SIGKILL), (4, signal.SIGTERM, 143)]:
        process = start(folder, "stopped")
        wait_for_step(folder, "stopped", steps, process)
        process.send_signal(how)
        log, returned = finish(process)
        assert returned == code
        assert not (folder / "stopped.json").exists()
    assert log.endswith("run it again to resume from stopped\n")
    assert finish(start(folder, "stopped"))[1] == 0
    assert (folder / "stopped.json").read_bytes() == (folder / "alone.json").read_bytes()
