"""The files that release cb232eb saved, in model format 7, open whole."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from prada_fast import PradaClassifier, load
from tests.support.saved import FIXTURES

FOLDER = FIXTURES / "release-cb232eb"
MODELS = ["edited", "groups", "grown", "grown_classes", "required"]


def said(model, rows):
    """Return a function for each entry that a fixture's record may have."""
    numbers = "predict_proba" if isinstance(model, PradaClassifier) else "predict"
    return {
        "numbers": lambda: getattr(model, numbers)(rows),
        "contributions": lambda: model.contributions(rows),
        "importances": lambda: model.term_importances_,
        "intercept": lambda: model.intercept_,
        "smaller": lambda: getattr(model.smaller(4), numbers)(rows),
        "band": lambda: model.term_table("a").eval("high - low").median(),
        "interval": lambda: model.predict_interval(rows, 0.8),
        "contrast": lambda: model.contrast("a", 0, 1)[["estimate", "se", "low", "high"]],
    }


@pytest.mark.filterwarnings("ignore::prada_fast.data.notices.DataWarning")
@pytest.mark.parametrize("saved_again", [False, True], ids=["as released", "saved again"])
@pytest.mark.parametrize("name", MODELS)
def test_a_saved_model_says_what_it_said(name, saved_again, tmp_path):
    assert json.loads((FOLDER / f"{name}.json").read_text())["version"] == 7
    model, rows = load(FOLDER / f"{name}.json"), pd.read_parquet(FOLDER / f"{name}.parquet")
    if saved_again:
        model.save(tmp_path / "again.json")
        model = load(tmp_path / "again.json")
    expected = json.loads((FOLDER / f"{name}.expected.json").read_text())
    assert list(map(str, model.contributions(rows).columns)) == expected.pop("columns")
    for key, then in expected.items():
        now = np.asarray(said(model, rows)[key](), float)
        assert_allclose(now, np.asarray(then, float), rtol=2e-4, atol=2e-4, err_msg=key)
