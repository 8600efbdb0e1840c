"""The default fit for classes, counts and quantiles, on real tables and on generated data.

python -m bench.other_losses --data FOLDER classes counts quantiles generated [--ebm] [--threads 2]
"""

import argparse
import time
import warnings

import numpy as np
import pandas as pd
from scipy import special
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.metrics import mean_pinball_loss
from threadpoolctl import threadpool_limits

from bench.support.data_folder import add_data_argument, load_yardstick
from bench.support.markdown import table
from prada_fast import PradaClassifier, PradaRegressor
from prada_fast.datasets import make_legendre

QUANTILE_TABLES = ["housing", "bike", "elevators", "protein", "king_county"]
ROWS, SEEDS = 20_000, 10


def timed(model, X, y):
    start = time.perf_counter()
    return model.fit(X, y), time.perf_counter() - start


def geometric_mean(values):
    return float(np.exp(np.mean(np.log(values))))


def classes(yardstick, arguments):
    peers = pd.read_csv(
        arguments.data.resolve().parent / "peers.csv", index_col=["table", "method"]
    )
    results = []

    def row(name):
        X, y, X_test, y_test = yardstick.table(name)
        model, seconds = timed(PradaClassifier(n_jobs=arguments.threads, random_state=0), X, y)
        error, peer = (
            yardstick.error("binary", y_test, model.predict_proba(X_test)),
            peers.loc[name, "ebm2"],
        )
        ebm_seconds = np.nan
        if arguments.ebm:
            from interpret.glassbox import ExplainableBoostingClassifier

            ebm_seconds = timed(ExplainableBoostingClassifier(outer_bags=2, n_jobs=1), X, y)[1]
        results.append(
            [error / peer.error, len(model.term_importances_), peer.terms, seconds, ebm_seconds]
        )
        return text(name, *results[-1])

    def text(name, ratio, terms, ebm_terms, seconds, ebm_seconds):
        return (
            name,
            f"{ratio:.3f}",
            f"{terms:.0f}",
            f"{ebm_terms:.0f}",
            f"{seconds:.1f}",
            f"{ebm_seconds / seconds:.1f}" if arguments.ebm else "not timed",
        )

    def rows():
        yield from map(
            row, arguments.tables or yardstick.suite("binary") + yardstick.suite("multiclass")
        )
        yield text("all", geometric_mean([r[0] for r in results]), *np.sum(results, axis=0)[1:])

    table(
        [
            "table",
            "log loss over EBM's (recorded)",
            "terms",
            "EBM's (recorded)",
            "seconds",
            "EBM's time over ours",
        ],
        rows(),
    )


def counts(yardstick, arguments):
    def row(name):
        X, y, X_test, y_test = yardstick.table(name)
        model = PradaRegressor(
            loss="poisson", exposure="exposure", n_jobs=arguments.threads, random_state=0
        )
        seconds = timed(model, X, y)[1]
        ratio = yardstick.error("count", y_test, model.predict(X_test)) / yardstick.peer(
            name, "ebm2"
        )
        total, terms = model.predict(X).sum() / y.sum(), len(model.term_importances_)
        return name, f"{len(y):,}", f"{ratio:.4f}", f"{total:.4f}", terms, f"{seconds:.1f}"

    header = [
        "table",
        "training rows",
        "deviance over EBM's (recorded)",
        "predicted over observed claims",
    ]
    table([*header, "terms", "seconds"], map(row, yardstick.suite("count")))


def quantiles(yardstick, arguments):
    ratios = []

    def row(name, level):
        X, y, X_test, y_test = yardstick.table(name)
        model = PradaRegressor(
            loss="quantile", quantile=level, n_jobs=arguments.threads, random_state=0
        )
        seconds = timed(model, X, y)[1]
        ours, both = model.predict(X_test), pd.concat([X, X_test])
        both = both.astype(dict.fromkeys(both.select_dtypes(exclude="number"), "category"))
        trees = HistGradientBoostingRegressor(loss="quantile", quantile=level, random_state=0)
        with threadpool_limits(arguments.threads):
            theirs = trees.fit(both[: len(X)], y).predict(both[len(X) :])
        losses = [mean_pinball_loss(y_test, predicted, alpha=level) for predicted in (ours, theirs)]
        ratios.append(losses[0] / losses[1])
        below, terms = f"{np.mean(y_test < ours):.3f}", len(model.term_importances_)
        return name, level, f"{len(ours):,}", below, f"{ratios[-1]:.3f}", terms, f"{seconds:.1f}"

    header = [
        "table",
        "quantile",
        "test rows",
        "share below",
        "pinball over the trees'",
        "terms",
        "seconds",
    ]
    table(
        header,
        (row(name, level) for name in arguments.tables or QUANTILE_TABLES for level in (0.1, 0.9)),
    )
    print(f"Geometric mean: {geometric_mean(ratios):.3f}")


def generated(_, arguments):
    four = {(f"x{i}",) for i in range(1, 5)}
    cases = [
        ("Legendre as a logit", lambda s, rng: rng.random(ROWS) < special.expit(s), four),
        ("Legendre as a log rate", lambda s, rng: rng.poisson(np.exp(s)), four),
        ("labels of noise", lambda s, rng: rng.random(ROWS) < 0.5, set()),
        ("labels of noise, 1% positive", lambda s, rng: rng.random(ROWS) < 0.01, set()),
    ]

    def row(name, draw, wanted):
        right, seconds = 0, 0
        for seed in range(SEEDS):
            X, score = make_legendre(
                ROWS, noise=0, random_state=(rng := np.random.default_rng(seed))
            )
            y = draw(np.asarray(score), rng)
            model = PradaClassifier() if y.dtype == bool else PradaRegressor(loss="poisson")
            seconds += timed(model.set_params(n_jobs=arguments.threads, random_state=seed), X, y)[1]
            right += {component.features for component in model.components_} == wanted
        return name, f"{right} of {SEEDS}", f"{seconds / SEEDS:.1f}"

    table(["data", "exactly the true components", "seconds"], (row(*case) for case in cases))


if __name__ == "__main__":
    parts = {part.__name__: part for part in (classes, counts, quantiles, generated)}
    parser = argparse.ArgumentParser(description=__doc__)
    add_data_argument(parser)
    parser.add_argument("parts", nargs="+", choices=parts)
    parser.add_argument(
        "--tables", nargs="*", help="for classes or quantiles, in place of the usual"
    )
    parser.add_argument("--threads", type=int, default=1)
    parser.add_argument("--ebm", action="store_true", help="time EBM on the classes' tables")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", UserWarning)
    yardstick = load_yardstick(arguments.data)
    for name in arguments.parts:
        if yardstick or name == "generated":
            parts[name](yardstick, arguments)
