"""Dated tables with a known truth."""

from functools import cache

import numpy as np
import pandas as pd
from dateutil.easter import easter

from tests.support.fits import fit


def season_of(dates):
    return np.sin(2 * np.pi * (np.asarray(dates.day_of_year) - 100) / 365.25)


def noisy(mean, spread, seed=0):
    return mean + np.random.default_rng(seed).normal(0, spread, len(mean))


def dated(dates):
    return pd.DataFrame({"date": dates})


def panel(n_sites, dates):
    sites = pd.DataFrame({"site": [f"s{i}" for i in range(n_sites)]})
    return sites.merge(dated(dates), how="cross")


def rmse(found, expected):
    return float(np.sqrt(np.mean((np.asarray(found) - np.asarray(expected)) ** 2)))


GRADES = [f"{letter}{digit}" for letter in "QWERTYUI" for digit in "12345"]


@cache
def grades(count):
    """Ten noisy rows for each level, which rise from 0 to 1.5 in their declared order."""
    rank = np.arange(10 * count) % count
    X = pd.DataFrame({"grade": pd.Categorical.from_codes(rank, GRADES[:count], ordered=True)})
    return fit(X, noisy(1.5 * rank / (count - 1), 1))


@cache
def with_grain(step):
    """Growth, a season, and a peak in the year's last periods."""
    dates = pd.date_range("2008-01-01", "2019-12-31", freq=step)
    mean = (
        10 * season_of(dates) + 15 * (dates.day_of_year > 330) + np.linspace(2, 6, len(dates)) ** 2
    )
    return fit(dated(dates), noisy(mean, 1))


@cache
def shop(country):
    """It sells 40 less on Good Friday and Easter Monday."""
    dates = pd.date_range("2018-01-01", "2023-12-31")
    is_shut = np.isin([(day.date() - easter(day.year)).days for day in dates], [-2, 1])
    return fit(dated(dates), noisy(100 + 5 * season_of(dates) - 40 * is_shut, 2), holidays=country)
