import sys

import matplotlib
import pytest
from hypothesis import settings

from prada_fast.engine import Engine
from tests.support import backends

matplotlib.use("agg")
settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=40)
settings.load_profile("seeded")


@pytest.fixture(scope="session", params=backends.NAMES)
def engine(request):
    with backends.open_backend(request.param) as backend:
        yield Engine(backend)


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")


@pytest.fixture
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
