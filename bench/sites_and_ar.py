"""Station offsets and AR(1) errors on the black smoke generator: python -m bench.sites_and_ar"""

import argparse
import time

import numpy as np

from bench.support.markdown import table
from prada_fast import PradaRegressor
from prada_fast.datasets import make_black_smoke


def measure(rows, rho, seed):
    frame, truth = make_black_smoke(rows, rho=rho, random_state=seed)
    model = PradaRegressor(
        random_effect="id", ar_start="AR_start", random_state=seed, verbose=False
    )
    start = time.perf_counter()
    model.fit(frame.drop(columns=["bs", "type", "day", "month"]), frame["bs"])
    seconds = time.perf_counter() - start
    found = {frozenset(component.features) for component in model.components_} - {
        frozenset(["type1"])
    }
    true = set(map(frozenset, truth.components))
    correlation = model.random_effects_.corr(truth.station_offsets)
    return model.ar_rho_, correlation, len(found & true), len(found - true), seconds


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=200_000)
    parser.add_argument("--seeds", type=int, default=3)
    arguments = parser.parse_args()
    seeds = range(arguments.seeds)
    means = (
        (rho, np.mean([measure(arguments.rows, rho, s) for s in seeds], 0)) for rho in (0, 0.6)
    )
    header = ["true ρ", "estimated ρ", "offsets' correlation", "true of 16", "false", "seconds"]
    table(header, ((rho, *(f"{value:.3g}" for value in values)) for rho, values in means))
