"""Every export reads a grain, a holiday, a rank and a trend that goes on as `predict` does."""

import numpy as np
import pandas as pd
import pytest

from tests.support import databases
from tests.support.calendars import GRADES, dated, grades, shop, with_grain

pytestmark = pytest.mark.filterwarnings("ignore::prada_fast.data.notices.DataWarning")

# Both ends of years of 52 and 53 weeks, two Easters, and far later dates.
DATES = dated(
    [
        *pd.date_range("2015-12-20", "2016-04-05"),
        *pd.date_range("2024-12-20", "2025-04-25", freq="17h"),
        pd.Timestamp("2100-03-01"),
        pd.NaT,
    ]
)
CASES = {
    "weeks": (lambda: with_grain("W-MON"), DATES),
    "months": (lambda: with_grain("MS"), DATES),
    "holidays": (lambda: shop("DE"), DATES),
    "ranks": (lambda: grades(25), pd.DataFrame({"grade": [*GRADES[:27], None]})),
}


@pytest.mark.parametrize("case", CASES)
def test_an_export_gives_the_predictions(export, case):
    make, X = CASES[case]
    np.testing.assert_allclose(export(make())(X), make().predict(X), atol=2e-3)


@pytest.mark.parametrize("case", CASES)
def test_the_sql_of_rating_tables_gives_their_predictions(case):
    make, X = CASES[case]
    tables = make().to_tables(X)
    found = databases.in_duckdb(tables.to_sql("t"), "t", X)
    np.testing.assert_allclose(found.iloc[:, -1], tables.predict(X), atol=1e-6)
