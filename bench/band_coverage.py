"""How often 95% bands hold the true curves: python -m bench.band_coverage"""

import argparse
import warnings

import numpy as np
import pandas as pd
from scipy.signal import lfilter
from scipy.special import expit, ndtr, softmax

from bench.support.markdown import table
from prada_fast import PradaClassifier, PradaRegressor

LOSSES = "squared_error", "poisson", "gamma", "tweedie", "quantile", "binary", "multiclass"
CASES = *LOSSES, "survey weights", "groups", "time"
SETS = {1000: 25, 40_000: 8, 400_000: 6}
CLASS_FACTORS = np.array([1.0, 0.0, -1.0])  # of the score; their mean is zero, as a term's is


def development(rng, rows):
    """Return features, their curves, and an interaction. Work on the bands uses only these."""
    X = pd.DataFrame(rng.uniform(-1, 1, (rows, 5)), columns=["wave", "kink", "bowl", "u", "idle"])
    X["line"], X["tail"] = rng.normal(size=rows), rng.lognormal(0, 0.5, rows)
    curves = {
        "wave": lambda x: 0.6 * np.sin(3 * x),
        "kink": lambda x: 0.9 * np.maximum(x - 0.2, 0),
        "bowl": lambda x: 0.9 * x**2,
        "line": lambda x: 0.3 * x,
        "tail": lambda x: 0.6 * np.log(x),
    }
    return X, curves, 0.6 * X["bowl"] * X["u"]


def reported(rng, rows):
    """As `development`. Nothing in the bands was set on these, and it should stay so."""
    z = rng.normal(size=(7, rows))
    X = pd.DataFrame({"bump": ndtr(z[0]), "sigmoid": 0.5 * z[0] + 0.75**0.5 * z[1]})
    X["decay"], X["line"] = rng.beta(2, 3, rows), rng.gamma(4, 0.5, rows)
    X["cubic"], X["arm"], X["idle"] = 2 * ndtr(z[2]) - 1, np.sign(z[3]), z[4]
    curves = {
        "bump": lambda x: np.exp(-(((x - 0.4) / 0.2) ** 2)),
        "sigmoid": lambda x: 1.2 * expit(2 * x - 1),
        "decay": lambda x: 1.8 * np.exp(-3 * x),
        "line": lambda x: -0.3 * x,
        "cubic": lambda x: 1.2 * x**3 - 0.3 * x,
    }
    return X, curves, 0.3 * X["cubic"] * X["arm"]


def task(case, X, score, rng):
    """Return an estimator, and what it is fitted to."""
    rows, mean, settings, weight = len(X), np.exp(score), {}, None
    y = score + rng.normal(0, 0.7, rows)
    if case == "binary":
        return PradaClassifier(), X, rng.random(rows) < expit(2 * score), None
    if case == "multiclass":
        chances = softmax(np.outer(score, CLASS_FACTORS), axis=1).cumsum(axis=1)
        return PradaClassifier(), X, (chances < rng.random((rows, 1))).sum(axis=1), None
    if case in LOSSES:
        settings = {"loss": case}
    if case == "poisson":
        y = rng.poisson(mean)
    elif case == "gamma":
        y = rng.gamma(2, mean / 2)
    elif case == "tweedie":  # of power 1.5 and dispersion 1
        y = rng.gamma(rng.poisson(2 * mean**0.5), mean**0.5 / 2)
    elif case == "quantile":
        settings["quantile"] = 0.75
    elif case == "survey weights":
        settings, weight = {"weight_type": "relative"}, 500 * rng.lognormal(0, 1, rows)
    elif case == "groups":
        settings, group = {"groups": "group"}, np.arange(rows) // 10
        X, y = X.assign(group=group), y + rng.normal(0, 0.5, rows)[group]
    elif case == "time":
        settings, X = {"time": "day"}, X.assign(day=np.arange(rows))
        y = score + lfilter([0.5], [1, -0.7], rng.normal(size=rows))
    return PradaRegressor(**settings), X, y, weight


def draw(generator, case, rows, seed):
    """Return the task, and the true curves, centred on the sample as a term is."""
    rng = np.random.default_rng([seed, rows, CASES.index(case)])
    X, curves, joint = generator(rng, rows)
    if case in ("groups", "time"):  # shared noise matters where neighbours are alike
        key = X[next(iter(curves))].to_numpy()
        runs = np.argsort(key + rng.normal(0, 0.5 * key.std(), rows))
        order = rng.permutation(runs.reshape(-1, 10)).ravel()
        X, joint = X.iloc[order].reset_index(drop=True), joint.iloc[order]
    score = sum(curve(X[name].to_numpy()) for name, curve in curves.items()) + joint.to_numpy()
    model, X, y, weight = task(case, X, score - score.mean(), rng)
    size = 2 if case == "binary" else 1

    def centred(name):
        mean = np.average(curves[name](X[name].to_numpy()), weights=weight)
        return lambda x: size * (curves[name](x) - mean)

    return model.set_params(random_state=seed), (X, y, weight), {n: centred(n) for n in curves}


def judged(model, truths):
    """Yield each curve's coverage over its whole grid, mean squared error, and mean squared
    standard error. A curve that the model has left out has no band, and so covers nothing."""
    for name, truth in truths.items():
        try:
            band = model.term_table(name)
        except ValueError:
            yield name, 0.0, np.nan, np.nan
            continue
        true = truth(band[name].to_numpy())
        if "class" in band:
            true = true * CLASS_FACTORS[band["class"].to_numpy(int)]
        errors, reach = band["effect"] - true, (band["high"] - band["low"]) / 2
        yield name, np.mean(errors.abs() <= reach), np.mean(errors**2), np.mean((reach / 1.96) ** 2)


def summary(results):
    """The width is the median curve's standard error over its actual error, both as RMS."""
    by_curve = pd.DataFrame(results, columns=["curve", "held", "error", "claimed"])
    by_curve = by_curve.groupby("curve").mean()
    held, width = by_curve["held"], (by_curve["claimed"] / by_curve["error"]).median() ** 0.5
    return f"{held.mean():.1%}", f"{held.min():.1%} ({held.idxmin()})", f"{width:.2f}"


def measured(generator, case, rows, sets):
    results = []
    for seed in range(sets):
        model, data, truths = draw(generator, case, rows, seed)
        results += judged(model.fit(*data), truths)
    return case, f"{rows:,}", sets, *summary(results)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, nargs="+", default=list(SETS), choices=list(SETS))
    parser.add_argument("--cases", nargs="+", default=CASES, choices=CASES)
    parser.add_argument("--sets", type=int, help="by default, fewer of the larger tables")
    parser.add_argument("--development", action="store_true", help="use the other generator")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    generator = development if arguments.development else reported
    table(
        ["case", "rows", "sets", "all curves", "the worst curve", "width"],
        (
            measured(generator, case, rows, arguments.sets or SETS[rows])
            for rows in arguments.rows
            for case in arguments.cases
        ),
    )
