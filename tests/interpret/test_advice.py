"""What the model cannot draw from the given columns gets one line of advice."""

import numpy as np
import pandas as pd
import pytest

from prada_fast.data.notices import DataWarning
from tests.support.calendars import dated, noisy, panel, season_of, shop
from tests.support.fits import fit

DAYS = pd.date_range("2020-01-01", periods=900)
SALES = noisy(50 + 5 * season_of(DAYS) + 10 * (DAYS.day_of_week == 5), 2)


def calendar_columns():
    return pd.DataFrame({"Year": DAYS.year, "Month": DAYS.month, "DayOfMonth": DAYS.day}), SALES


def compact_days():
    return pd.DataFrame({"day": DAYS.strftime("%Y%m%d").astype(int)}), SALES


def loans():
    days = np.random.default_rng(0).integers(1, 20, len(DAYS))
    X = pd.DataFrame({"lent": DAYS, "returned": DAYS + pd.to_timedelta(days, "D")})
    return X, noisy(days, 1)


def pacific():
    east, north = np.random.default_rng(0).uniform([172, -20], [188, -10], (400, 2)).T
    return pd.DataFrame({"lon": (east + 180) % 360 - 180, "lat": north}), noisy(east, 1)


def sudden_end():
    return dated(DAYS), SALES + 40 * (DAYS[-3] <= DAYS)


@pytest.mark.parametrize(
    ("table", "advice"),
    [
        (calendar_columns, "give one date in their place"),
        (compact_days, "make it a date"),
        (loans, "add their difference"),
        (pacific, "add 360 to its negative values"),
        (sudden_end, "the latest rows"),
    ],
)
def test_the_advice_names_the_cause_and_what_to_do(table, advice):
    with pytest.warns(DataWarning, match=advice):
        fit(*table())


def test_easter_without_holidays_gets_advice():
    with pytest.warns(DataWarning, match="move with Easter.*holidays"):
        shop(None)


def test_a_forecast_from_too_few_months_says_that_it_has_no_season():
    model = fit(dated(DAYS[:480]), SALES[:480])
    with pytest.warns(DataWarning, match="no yearly season"):
        model.predict(dated(DAYS[480:]))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("seed", range(3))
def test_an_ordinary_table_gets_none(seed):
    X = panel(5, DAYS)
    X["year"], X["built"] = X.date.dt.year, np.repeat(DAYS[:500:100], len(DAYS))
    assert fit(X, noisy(np.tile(SALES, 5), 2, seed + 1)).components_
