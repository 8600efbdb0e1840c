"""Which features a column of dates gives, and how they are encoded."""

import numpy as np
import pandas as pd
import pytest

from prada_fast import InputError, PradaRegressor
from prada_fast.data.features.layout import Role
from prada_fast.data.table import as_table
from prada_fast.training.fitting import prepare

DAYS = pd.date_range("2019-01-01", "2021-12-31")


def learnt(X, **settings):
    model = PradaRegressor(random_state=0, **settings)
    data = model.read(X, np.random.default_rng(0).normal(size=len(X)))
    return prepare(model.fit_settings(), data)[0]


def between_numbers(dates):
    rng = np.random.default_rng(0)
    return pd.DataFrame({"a": rng.random(len(dates)), "date": dates, "b": rng.random(len(dates))})


@pytest.mark.parametrize(
    ("dates", "parts"),
    [
        (DAYS, "trend season weekday"),
        (DAYS + pd.Timedelta(hours=12), "trend season weekday"),
        (DAYS[:400], "trend weekday"),
        (DAYS[:9], "trend"),
        (pd.date_range("2019-01-01", periods=900, freq="25h"), "trend season weekday hour"),
        (pd.date_range("2019-01-01", periods=200, freq="30min"), "trend hour"),
        (pd.date_range("2019-01-01", periods=200, freq="W"), "trend season"),
        *(
            (pd.date_range("2000-01-01", periods=90, freq=step), "trend season")
            for step in ("MS", "ME", "BMS", "SMS", "QS")
        ),
        (pd.date_range("1950-01-01", periods=60, freq="YS"), "trend"),
        (pd.date_range("1950-01-01", periods=60, freq="YE"), "trend"),
        (DAYS[[0] * 50], "trend"),
    ],
)
def test_a_date_has_the_parts_that_its_rows_show(dates, parts):
    encoder = learnt(between_numbers(dates))
    assert encoder.names == ["a", *(f"date.{part}" for part in parts.split()), "b"]
    assert encoder.columns == ["a", "date", "b"]
    assert {feature.column for feature in encoder.features[1:-1]} == {"date"}
    assert encoder.layout.trends == {1: tuple(range(2, 1 + len(parts.split())))}


def test_a_holiday_has_one_angle_in_every_year():
    encoder = learnt(pd.DataFrame({"date": DAYS}))
    assert encoder.features[1].roles == [Role.COSINE, Role.SINE]

    def circle(*days):
        x = encoder.encode(as_table(pd.DataFrame({"date": pd.to_datetime(days, format="ISO8601")})))
        return x[:, encoder.layout.feature_of == 1]

    for day in "01-01", "02-28", "03-01", "07-04", "12-31":
        points = circle(f"1900-{day}", f"2000-{day}", f"2019-{day}", f"2020-{day} 23:59")
        assert (points == points[0]).all()
    year = circle(*map(str, pd.date_range("2020-01-01", "2021-01-01")))
    steps = np.linalg.norm(np.diff(year, axis=0), axis=1)
    np.testing.assert_allclose(steps, steps[0], rtol=1e-3)


def test_the_hour_has_its_minutes():
    dates = pd.date_range("2019-01-01", periods=200, freq="30min")
    encoder = learnt(X := pd.DataFrame({"date": dates}))
    cosine, sine = encoder.encode(as_table(X))[:3, -2:].T
    np.testing.assert_allclose(np.arctan2(sine, cosine) * 12 / np.pi, [0, 0.5, 1], atol=1e-5)


@pytest.mark.filterwarnings("error")
def test_missing_dates_have_one_flag():
    X = pd.DataFrame({"date": pd.Series(DAYS).mask(DAYS.day == 3)})
    encoder = learnt(X)
    assert encoder.layout.feature_of[encoder.layout.is_flag].tolist() == [0]
    assert np.isfinite(encoder.encode(as_table(X))).all()


def test_a_new_missing_date_warns_once_under_the_columns_name():
    encoder = learnt(pd.DataFrame({"date": DAYS}))
    with pytest.warns(UserWarning, match="'date' has missing values") as caught:
        encoder.encode(as_table(pd.DataFrame({"date": [DAYS[0], pd.NaT]})))
    assert len(caught) == 1


def test_a_real_column_keeps_its_name():
    X = between_numbers(DAYS).rename(columns={"a": "date.season", "b": "Date.Trend"})
    encoder = learnt(X, monotonic_cst={"date.season": 1})
    parts = ["date.trend_", "date.season_", "date.weekday"]
    assert encoder.names == ["date.season", *parts, "Date.Trend"]
    assert encoder.constraints.increasing == [0]


def test_copies_of_a_layout_keep_the_trends():
    encoder = learnt(X := between_numbers(DAYS))
    layout = encoder.layout
    assert layout.supported_by(encoder.encode(as_table(X))).trends == {1: (2, 3)}
    assert layout.without_long_lines().trends == {1: (2, 3)}
    assert layout.of_features([1, 3, 4]).trends == {0: (1,)}
    assert layout.of_features([0, 2]).trends == {}


@pytest.mark.parametrize("given", [{"date": -1}, {1: -1}, [0, -1, 0]])
def test_a_monotone_date_has_no_cycles(given):
    encoder = learnt(between_numbers(DAYS), monotonic_cst=given)
    assert encoder.names == ["a", "date.trend", "b"]
    assert encoder.layout.signs.tolist() == [0, -1, 0, 0]


def test_a_monotone_trend_keeps_the_cycles_and_positions_count_columns():
    encoder = learnt(between_numbers(DAYS), monotonic_cst={"date.trend": 1, 2: -1})
    assert encoder.layout.signs.tolist() == [0, 1, 0, 0, 0, 0, -1]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"monotonic_cst": {"date.season": 1}}, "is cyclic"),
        ({"monotonic_cst": {"date": 1, "date.trend": -1}}, "names both"),
        ({"monotonic_cst": {3: 1}}, "0 to 2"),
        ({"interaction_cst": [["a", "date.hour"]]}, "no column 'date.hour'"),
    ],
)
def test_constraints_that_cannot_hold_are_refused(settings, message):
    with pytest.raises(InputError, match=message):
        learnt(between_numbers(DAYS), **settings)


@pytest.mark.parametrize(
    ("given", "groups"),
    [
        ([["date", "b"]], [[1, 2, 3, 4], [0]]),
        ([[1, 2]], [[1, 2, 3, 4], [0]]),
        ([["a", "date.season"]], [[0, 2], [1, 3, 4]]),
    ],
)
def test_a_group_takes_a_date_or_a_part(given, groups):
    assert learnt(between_numbers(DAYS), interaction_cst=given).constraints.groups == groups
