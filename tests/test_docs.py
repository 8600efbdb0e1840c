"""The manual's examples run, and it lists what is public."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
from matplotlib import pyplot

import prada_fast
from tests.support.remote import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"(?s)```{language}\n(.*?)```", page.read_text())


def pages_with(language):
    return pytest.mark.parametrize(
        "page", [p for p in PAGES if blocks(p, language)], ids=lambda p: p.name
    )


@pages_with("python")
def test_python_examples(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for block in blocks(page, "python"):
        exec(block, names)
    pyplot.close("all")
    assert names["model"].components_


@pages_with("console")
def test_console_examples(page, tmp_path):
    env = os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    subprocess.run(
        ["sh", "-ec", "".join(blocks(page, "console"))], cwd=tmp_path, env=env, check=True
    )
    assert (tmp_path / "model.json").exists()


def test_links_lead_somewhere():
    for page in PAGES:
        for target, anchor in re.findall(r"\]\(([\w./-]+)(?:#([\w-]+))?\)", page.read_text()):
            assert (page.parent / target).exists(), (page, target)
            if anchor:
                assert (
                    f"# {anchor.replace('-', ' ')}\n" in (page.parent / target).read_text().lower()
                )


def test_the_reference_lists_every_public_name():
    reference = (ROOT / "docs" / "reference.md").read_text()
    for module in (prada_fast, prada_fast.report, prada_fast.torch, prada_fast.datasets):
        assert not [name for name in module.__all__ if name not in reference]
