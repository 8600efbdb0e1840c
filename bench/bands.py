"""How often the bands of `stability` hold the true Legendre curves: python -m bench.bands"""

import argparse

import numpy as np
from numpy.polynomial.legendre import Legendre

from bench.yardstick import table
from prada_fast import stability
from prada_fast.datasets import make_legendre


def coverage(seed):
    """By curve: against the truth centred on the population, and centred on the sample."""
    X, y = make_legendre(1000, random_state=seed)
    study, shares = stability(X, y, random_state=seed), []
    for degree in range(1, 5):
        curve, name = Legendre.basis(degree), f"x{degree}"
        band = study.bands(name)
        truths = curve(band[name].to_numpy()) - np.array([[0], [curve(X[name].to_numpy()).mean()]])
        shares.append(
            ((band["low"].to_numpy() <= truths) & (truths <= band["high"].to_numpy())).mean(axis=1)
        )
    return shares


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sets", type=int, default=20)
    shares = np.mean([coverage(seed) for seed in range(parser.parse_args().sets)], axis=0)
    rows = [
        (f"P{degree}", *(f"{s:.1%}" for s in pair)) for degree, pair in enumerate(shares, start=1)
    ]
    table(["curve", "centred on the population", "centred on the sample"], rows)
