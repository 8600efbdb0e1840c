"""The files that earlier releases saved."""

from pathlib import Path

import pandas as pd

FIXTURES = Path(__file__).parents[1] / "fixtures"


def fixture_rows():
    rows = pd.read_csv(FIXTURES / "format-1.csv", parse_dates=["when"])
    return rows, rows.pop("prediction")
