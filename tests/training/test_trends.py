"""The trend, the season and the sites each get what belongs to them."""

import numpy as np
import pandas as pd
import pytest

from tests.support.calendars import dated, noisy, panel, rmse, season_of
from tests.support.fits import fit

pytestmark = pytest.mark.filterwarnings("ignore:many rows lie far outside")

DAYS = pd.date_range("2017-03-01", periods=1400)
PAST = 1300


@pytest.mark.parametrize(
    ("start", "end", "size"),
    [(800, 1400, 25), (500, 590, -40), (PAST - 25, 1400, 30)],
    ids=["lasting", "closure", "late"],
)
def test_a_shift_of_level_is_followed_and_leaves_the_season_whole(start, end, size):
    mean = 50 + 8 * season_of(DAYS)
    mean[start:end] += size
    model = fit(dated(DAYS[:PAST]), noisy(mean, 2)[:PAST])
    assert rmse(model.predict(dated(DAYS[PAST:])), mean[PAST:]) < 1.5
    season = model.contributions(dated(DAYS[:365]))["f(date.season)"]
    assert rmse(season - season.mean(), 8 * season_of(DAYS[:365])) < 1


def test_steady_growth_goes_on_but_not_for_ever():
    mean = 50 * 1.3 ** (np.arange(len(DAYS)) / 365) + 8 * season_of(DAYS)
    model = fit(dated(DAYS[:PAST]), noisy(mean, 2)[:PAST])
    assert rmse(model.predict(dated(DAYS[PAST:])), mean[PAST:]) < 2.5  # held level: over 5
    far, further = model.predict(dated(pd.to_datetime(["2060-06-01", "2080-06-01"])))
    assert further == pytest.approx(far, abs=0.01)


def test_one_shift_does_not_pass_for_growth():
    mean = 50.0 + 20 * (np.arange(PAST) > 1000)
    model = fit(dated(DAYS[:PAST]), noisy(mean, 2))
    assert model.predict(dated(pd.to_datetime(["2022-06-01"])))[0] == pytest.approx(70, abs=1.5)


def test_sites_that_come_and_go_give_no_trend_where_there_is_none():
    rng, X = (
        np.random.default_rng(0),
        panel(80, pd.date_range("2010-01-01", periods=120, freq="MS")),
    )
    site, month = np.divmod(np.arange(len(X)), 120)
    opened = rng.integers(-20, 100, 80)
    is_open = (month >= opened[site]) & (month < opened[site] + 40)
    y = noisy((opened / 30 + rng.normal(0, 0.5, 80))[site], 0.5)
    X, y = X[is_open], y[is_open]
    ends = pd.DataFrame({"site": "s0", "date": pd.to_datetime(["2011-01-01", "2019-01-01"])})
    assert abs(np.diff(fit(X, y).predict(ends))[0]) < 0.4  # the rows' means differ by over 2


def test_a_season_of_few_noisy_years_is_the_observed_one():
    rng, dates = np.random.default_rng(0), pd.date_range("2019-01-01", "2022-12-31")
    weather = np.convolve(rng.normal(0, 0.12, len(dates)), np.ones(7), "same")
    smoke = rng.exponential(0.8, 4)[dates.year - 2019] * (dates.month == 8)
    X = panel(40, dates)
    y = pd.Series(noisy(np.tile(weather + smoke + 0.3 * season_of(dates), 40), 0.3))
    drawn = fit(X, y).contributions(X[: len(dates)])["f(date.season)"].groupby(dates.month).mean()
    observed = (y - y.mean()).groupby(X.date.dt.month).mean()
    assert np.abs(drawn - observed).max() < 0.1 * np.ptp(observed)


def test_a_model_for_new_sites_does_not_learn_each_days_weather():
    rng, dates = np.random.default_rng(1), pd.date_range("2019-01-01", "2022-12-31")
    weather, usual = rng.normal(0, 0.5, len(dates)), 0.4 * season_of(dates)
    X = panel(30, dates)
    model = fit(X, noisy(np.tile(usual + weather, 30), 0.2), groups="site")
    coming = pd.date_range("2023-01-01", "2023-12-31")
    assert rmse(model.predict(panel(1, coming)), 0.4 * season_of(coming)) < 0.12


def test_a_few_wild_rows_at_the_end_are_no_shift():
    dates = pd.date_range("2012-01-01", "2021-12-31", freq="2D")
    X = panel(30, dates)
    X = X[(X.date < "2021-12-01") | (X.site == "s0")]
    y = noisy(season_of(pd.DatetimeIndex(X.date)) - 3 * (X.date >= "2021-12-01"), 0.5)
    assert np.ptp(fit(X, y).term_table("date.trend").effect) < 0.1
