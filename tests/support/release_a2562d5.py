"""What release a2562d5 (model format 4) promises, and the program that records it.

Run as a script with that release installed, it writes the fixtures into the folder given. Never
write a release's fixtures again: they stand for what users have saved.
"""

import json
import sys
from pathlib import Path

import numpy as np
import pandas as pd

from prada_fast import PradaClassifier, PradaRegressor, fit_and_evaluate, load

ATTRIBUTES = (
    *("intercept_", "term_importances_", "feature_importances_"),
    *("random_effects_", "random_effect_sd_", "ar_rho_"),
)


def observed(model, rows):
    """Return what a user can see of a model: arrays by name, of numbers or of texts."""
    is_classifier = isinstance(model, PradaClassifier)
    method = "predict_proba" if is_classifier else "predict"
    seen = {name: getattr(model, name) for name in ATTRIBUTES} | {
        "predict": model.predict(rows),
        method: getattr(model, method)(rows),
        "terms": model.term_importances_.index,
        "summary": model.summary().splitlines(),
    }
    frames = {"contributions": model.contributions(rows), "tradeoff_": model.tradeoff_}
    if not is_classifier:
        frames |= {f"{p} interval": model.predict_interval(rows, p) for p in (0.5, 0.9)}
    for name in model.term_importances_.index:
        table = model.term_table(name)
        frames[f"table of {name}"] = table[:: len(table) // 40 + 1]
    for name, frame in frames.items():
        seen |= {f"{name}: {column}": frame[column] for column in frame}
    for size in model.tradeoff_.n_components:
        seen[f"smaller({size})"] = getattr(model.smaller(size), method)(rows)
    return {name: _plain(value) for name, value in seen.items() if value is not None}


def _plain(value):
    array = np.asarray(value)
    if array.dtype.kind in "iuf":
        return np.vectorize(lambda number: float(f"{number:.8g}"))(array).tolist()
    if array.dtype.kind == "M":
        return np.datetime_as_string(array, "s").tolist()
    return [None if pd.isna(item) else str(item) for item in array]


def cases(n=3000):
    """Yield a name, an estimator, X and y."""
    rng = np.random.default_rng(7)
    a, b, c, noise = rng.uniform(-1, 1, (4, n))
    shop, hours = np.arange(n) * 40 // n, rng.integers(0, 24 * 1500, n)
    when = pd.Timestamp("2019-01-01") + pd.to_timedelta(hours, "h")
    tint = rng.choice(["red", "grön", "blue", None], n)
    X = pd.DataFrame({"a": a, "b": b, "gaps": np.where(rng.random(n) < 0.1, np.nan, c)})
    X = X.assign(tint=tint, shop=[f"shop {i}" for i in shop], when=when)
    red, gap = tint == "red", X.gaps.isna().to_numpy()

    cycles = np.sin(when.day_of_year / 58) + (when.day_of_week > 4) + np.cos(when.hour / 3.82)
    y = hours / 15_000 + cycles.to_numpy() + np.cos(shop) + 2 * a * b + red * (1 + a)
    yield "dates-and-levels", PradaRegressor(), X, y + np.where(gap, 2, c) + 0.3 * noise

    starts = X[["a", "b", "shop"]].assign(first=np.diff(shop, prepend=-1) > 0)
    y = a**2 + b + np.cos(shop) + 0.2 * (noise + np.roll(noise, 1))
    yield "sites", PradaRegressor(random_effect="shop", ar_start="first"), starts, y

    few, years = X[["a", "b", "gaps", "tint"]], rng.uniform(0.2, 3, n)
    y = rng.poisson(years * np.exp(np.sin(3 * a) + 0.5 * b + red))
    yield "counts", PradaRegressor(loss="poisson", exposure="years"), few.assign(years=years), y

    y = np.sin(3 * a) + red + (1.2 + b) * noise
    yield "quantile", PradaRegressor(loss="quantile", quantile=0.8), few, y

    y = np.where(4 * a * b + 2 * red + 2 * gap + rng.logistic(size=n) > 1, "yes", "no")
    yield "binary", PradaClassifier(), few, y

    scores = np.column_stack([2 * np.sin(3 * a), 2 * b, 2 * red]) + rng.gumbel(size=(n, 3))
    yield "multiclass", PradaClassifier(), few, np.array([10, 20, 30])[scores.argmax(axis=1)]

    estimator = PradaRegressor(
        monotonic_cst={"a": 1, "b": -1}, cyclic={"hour": (0, 24)}, interaction_cst=[["a", "b"]]
    )
    y = np.tanh(3 * (a - b)) + a**3 + np.sin(np.pi * c) + 0.2 * noise
    yield "constraints", estimator, X[["a", "b"]].assign(hour=12 + 12 * c), y


def rows_to_keep(X):
    """Some training rows, and a few beyond them: far numbers, later dates and new levels."""
    beyond = X[1::600].assign(a=[-3, -1.2, 0, 1.2, 3])
    if "when" in X:
        beyond["when"] = X.when.max() + pd.to_timedelta([1, 30, 200, 400, 3000], "D")
    if "shop" in X:
        beyond.loc[beyond.index[::2], "shop"] = "new shop"
    if "hour" in X:
        beyond["hour"] = [-1.0, 0.0, 24.0, 25.0, 50.0]
    return pd.concat([X[::100], beyond], ignore_index=True)


def record(folder):
    for name, estimator, X, y in cases():
        estimator.set_params(random_state=0, n_jobs=1)
        if name in ("dates-and-levels", "binary"):  # as the command saves them, with a score
            fit_and_evaluate(estimator, estimator.read(X, y))
        else:
            estimator.fit(X, y)
        estimator.save(folder / f"{name}.json")
        rows_to_keep(X).to_parquet(folder / f"{name}.parquet")
        seen = observed(load(folder / f"{name}.json"), pd.read_parquet(folder / f"{name}.parquet"))
        (folder / f"{name}.expected.json").write_text(json.dumps(seen) + "\n")


if __name__ == "__main__":
    record(Path(sys.argv[1]))
