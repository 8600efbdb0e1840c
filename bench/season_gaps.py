"""How far the season of a model of sites and dates lies from that of plain least squares.

python -m bench.season_gaps --data FOLDER

Each table is fitted whole, on five-year spans, and on random parts of its stations.
"""

import argparse
import warnings

import numpy as np
import pandas as pd

from bench.support.data_folder import add_data_argument, load_yardstick
from bench.support.markdown import table
from prada_fast import PradaRegressor

TARGETS = {"us_station_pm25": "log1p_pm25", "noaa_tmax": "tmax_f"}
SHARES = 0.5, 0.25, 0.1, 0.03


def parts_of(rows):
    years, stations = rows.date.dt.year, rows.station.unique()
    yield "all", rows
    for first in range(years.min(), years.max() - 3):
        yield f"{first} to {first + 4}", rows[years.between(first, first + 4)]
    for seed, share in enumerate(SHARES * 2):
        chosen = np.random.default_rng(seed).choice(stations, int(share * len(stations)), False)
        yield f"{len(chosen)} stations", rows[rows.station.isin(chosen)]


def gaps(yardstick):
    for name, target in TARGETS.items():
        for label, rows in parts_of(pd.read_parquet(yardstick.DATA / "large" / f"{name}.parquet")):
            X, y = rows[["station", "lon", "lat", "date"]], rows[target].astype(float)
            terms = PradaRegressor(random_state=0, verbose=False).fit(X, y).contributions(X)
            yield (
                name,
                label,
                f"{len(X):,}",
                f"{yardstick.season_gap(terms, X.station, X.date, y):.3f}",
            )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    add_data_argument(parser)
    if not (yardstick := load_yardstick(parser.parse_args().data)):
        parser.error("the station tables need --data FOLDER")
    warnings.simplefilter("ignore")
    table(["table", "part", "rows", "gap over the season's range"], gaps(yardstick))


if __name__ == "__main__":
    main()
