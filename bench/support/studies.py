"""Generated studies whose exposure is confounded, and a plain GLM to compare estimates with."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import signal, special


class Study(NamedTuple):
    X: pd.DataFrame  # has the column "exposure"
    y: np.ndarray
    true_terms: np.ndarray  # (rows, terms), besides the exposure's
    clusters: np.ndarray | None


def persistent(rng, n, correlation):
    """AR(1) noise of variance 1."""
    shocks = rng.normal(size=n + 200) * (1 - correlation**2) ** 0.5
    return signal.lfilter([1], [1, -correlation], shocks)[200:]


def daily_counts(seed, effect, years=5):
    """The exposure follows the season and the temperature. The effect is for 10 of its units."""
    rng, dates = np.random.default_rng([seed, 1]), pd.date_range("2010-01-01", periods=365 * years)
    n, angle = len(dates), 2 * np.pi * dates.day_of_year.to_numpy() / 365.25
    time = np.linspace(-1, 1, n)
    temperature = 11 - 12 * np.cos(angle - 0.3) + 4 * persistent(rng, n, 0.7)
    exposure = 25 - 7 * np.cos(angle + 0.3) + 0.4 * temperature + 7 * persistent(rng, n, 0.5)
    exposure += 0.03 * np.maximum(temperature - 15, 0) ** 2
    season = 0.1 * np.cos(angle - 0.2) + 0.03 * np.cos(2 * angle)
    weather = 0.0002 * (temperature - 15) ** 2 + 0.006 * np.maximum(temperature - 22, 0)
    terms = np.column_stack([season, -0.05 * time + 0.02 * time**2, weather])
    shared = 0.05 * persistent(rng, n, 0.7)
    y = rng.poisson(100 * np.exp(terms.sum(axis=1) + effect / 10 * exposure + shared))
    X = pd.DataFrame({"date": dates, "temperature": temperature, "exposure": exposure})
    return Study(X.assign(humidity=rng.normal(60, 10, n)), y, terms, np.arange(n) // 28)


def weak_confounder(seed, effect, n=3000):
    """The confounder explains most of the exposure, and by itself seldom earns a term."""
    rng = np.random.default_rng([seed, 2])
    X = pd.DataFrame(rng.normal(size=(n, 5)), columns=["confounder", "age", "a", "b", "c"])
    X["exposure"] = 10 * (0.85 * X.confounder + 0.2 * X.age + 0.5 * rng.normal(size=n))
    terms = np.column_stack([0.15 * X.confounder, np.sin(1.5 * X.age), 0.4 * X.a])
    chance = special.expit(terms.sum(axis=1) + effect / 10 * X.exposure.to_numpy() - 0.5)
    return Study(X, rng.random(n) < chance, terms, None)


def plain_glm(columns, y, family, weight=None, clusters=None, with_leverage=False):
    """Return the columns' coefficients and sandwich errors, by Fisher scoring in float64.
    `family` is "normal", "binomial" or a Tweedie power. `with_leverage`, each row adds h (2 − h)
    of the variance that the family expects of it."""
    design, y = np.column_stack([columns, np.ones(len(y))]), np.asarray(y, float)
    weight, beta = np.ones(len(y)) if weight is None else weight, np.zeros(design.shape[1])
    beta[-1] = 0 if isinstance(family, str) else np.log(y.mean())
    for _ in range(50):
        score = design @ beta
        if family == "normal":
            pull, curvature = y - score, np.ones(len(y))
        elif family == "binomial":
            pull, curvature = y - (p := special.expit(score)), p * (1 - p)
        else:
            mean = np.exp(score)
            pull, curvature = (y - mean) * mean ** (1 - family), mean ** (2 - family)
        inverse = np.linalg.inv(design.T * (weight * curvature) @ design)
        beta += inverse @ design.T @ (weight * pull)
    scores = design * (weight * pull)[:, None]
    if clusters is not None:
        scores = pd.DataFrame(scores).groupby(clusters).sum().to_numpy()
    meat = scores.T @ scores
    if with_leverage:
        leverage = weight * curvature * np.sum(design @ inverse * design, axis=1)
        expected = weight**2 * curvature
        if family != "binomial":
            expected *= np.sum((weight * pull) ** 2) / (expected @ (1 - leverage))
        meat += design.T * (expected * leverage * (2 - leverage)) @ design
    return beta[:-1], np.sqrt(np.diag(inverse @ meat @ inverse))[:-1]
