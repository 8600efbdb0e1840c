"""Every export finds the cell of detail that `predict` finds."""

import numpy as np
import pytest

from tests.support import databases
from tests.support.rough import awkward_rows, detailed

pytestmark = pytest.mark.filterwarnings("ignore::prada_fast.data.notices.DataWarning")


@pytest.mark.parametrize("classes", [False, True])
def test_an_export_gives_the_predictions(export, classes):
    model, X = detailed(classes), awkward_rows()
    expected = model.predict_proba(X)[:, -1] if classes else model.predict(X)
    np.testing.assert_allclose(export(model)(X), expected, atol=3e-4)


def test_sql_gives_the_terms():
    model, X = detailed(), awkward_rows()
    found, terms = (
        databases.in_duckdb(model.to_sql("t", terms=True), "t", X),
        model.contributions(X),
    )
    np.testing.assert_allclose(found[terms.columns], terms, atol=3e-4)
