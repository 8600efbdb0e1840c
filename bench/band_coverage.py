"""How often bands hold the true Legendre curves: python -m bench.band_coverage"""

import argparse

import numpy as np
from numpy.polynomial.legendre import Legendre
from scipy.special import expit

from bench.support.markdown import table
from prada_fast import PradaClassifier, PradaRegressor, stability
from prada_fast.datasets import make_legendre

CURVES = {f"x{degree}": Legendre.basis(degree) for degree in range(1, 5)}


def coverage(X, band_of, size=1):
    """By curve, against the truth centred on the sample as a term is. A missed term holds none."""
    shares = []
    for name, curve in CURVES.items():
        try:
            band = band_of(name)
        except ValueError:
            shares.append(0)
            continue
        truth = size * (curve(band[name].to_numpy()) - curve(X[name].to_numpy()).mean())
        shares.append(np.mean((band["low"] <= truth) & (truth <= band["high"])))
    return shares


def one_fit(rows, seed):
    X, y = make_legendre(rows, random_state=seed)
    return coverage(X, PradaRegressor(random_state=seed).fit(X, y).term_table)


def logistic(rows, seed, size):
    X, _ = make_legendre(rows, random_state=seed)
    log_odds = size * sum(curve(X[name].to_numpy()) for name, curve in CURVES.items())
    y = np.random.default_rng([seed, 1]).random(rows) < expit(log_odds)
    return coverage(X, PradaClassifier(random_state=seed).fit(X, y).term_table, size)


def refits(rows, seed):
    X, y = make_legendre(rows, random_state=seed)
    return coverage(X, stability(X, y, random_state=seed).bands)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sets", type=int, default=20)
    parser.add_argument("--stability", action="store_true", help="also its bands, which are slow")
    arguments = parser.parse_args()
    cases = {
        "Legendre, 1,000 rows": lambda seed: one_fit(1000, seed),
        "Legendre, 5,000 rows": lambda seed: one_fit(5000, seed),
        "logistic, 2,000 rows": lambda seed: logistic(2000, seed, 2),
        "logistic, 10,000 rows": lambda seed: logistic(10_000, seed, 2),
        "logistic, 5,000 rows, half the effects": lambda seed: logistic(5000, seed, 1),
    }
    if arguments.stability:
        cases["Legendre, 1,000 rows, by stability"] = lambda seed: refits(1000, seed)
    rows = []
    for name, case in cases.items():
        shares = np.mean([case(seed) for seed in range(arguments.sets)], axis=0)
        rows.append((name, *(f"{share:.1%}" for share in (*shares, shares.mean()))))
    table(["data", "P1", "P2", "P3", "P4", "all"], rows)
