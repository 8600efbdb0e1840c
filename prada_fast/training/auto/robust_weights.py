"""Row weights that keep noisy rows from buying structure.

The criterion assumes one noise level. A far outlier, or a region that is far noisier than the
rest, would otherwise pay for units that fit nothing but its noise. Other losses say themselves
how noisy a row is, and are left alone.
"""

from dataclasses import replace

import numpy as np

from prada_fast.data.features.outliers import handful
from prada_fast.data.features.shrinkage import LevelMeans, bin_codes
from prada_fast.engine import DeviceRows, Engine
from prada_fast.losses import NOISE_FLOOR
from prada_fast.network import Array, Network
from prada_fast.training.auto.criterion import Search

OUTLIER_SIGMAS = 3.3
GROSS, GROSS_SIGMAS = 1.5, 5.0  # times the largest of the other residuals, and their deviation
NOISE_COLUMNS, NOISE_BINS = 3, 12
TOLERATED_NOISE = 1.3  # times the mean variance


def with_robust_weights(search: Search, network: Network) -> Search:
    if not search.engine.loss.is_least_squares:
        return search
    rows = search.rows
    prediction = search.engine.predict(network, rows)
    deviances = search.engine.loss.deviance(rows.target, prediction) + NOISE_FLOOR
    factors = 1 / np.maximum(_relative_noise(rows, prediction, deviances) / TOLERATED_NOISE, 1)
    deviances = deviances * factors
    most = np.inf
    for _ in range(3):  # the outliers must not set their own bound
        most = OUTLIER_SIGMAS**2 * float(rows.mean(np.minimum(deviances, most)))
    factors *= most / np.maximum(deviances, most)
    return replace(search, rows=_reweighted(search.engine, rows, factors))


def without_gross_errors(search: Search, network: Network) -> Search:
    """For the final refit, which must not be biased: weigh down only a handful of rows."""
    rows = search.rows
    factors = np.sqrt(_gross_error_factors(search.engine, rows, network))
    return replace(search, rows=_reweighted(search.engine, rows, factors))


def ignoring_gross_errors(engine: Engine, rows: DeviceRows, network: Network) -> DeviceRows:
    """For a dense network, which could fit such a row at any weight, and so hide it for good."""
    return _reweighted(engine, rows, _gross_error_factors(engine, rows, network) == 1)


def _gross_error_factors(engine: Engine, rows: DeviceRows, network: Network) -> Array:
    """Return 1, except for a handful of rows whose deviances lie far beyond all the others."""
    if not engine.loss.is_least_squares:
        return np.ones(len(rows))
    deviances = engine.row_deviances(network, rows) + NOISE_FLOOR
    others = np.sort(deviances)[: len(rows) - handful(len(rows))]
    most = max(GROSS**2 * others[-1], GROSS_SIGMAS**2 * others.mean())
    return most / np.maximum(deviances, most)


def _reweighted(engine: Engine, rows: DeviceRows, factors: Array) -> DeviceRows:
    return rows if factors.min() == 1 else engine.reloaded(rows, factors)


def _relative_noise(rows: DeviceRows, prediction: Array, deviances: Array) -> Array:
    """Model the variance as a product of step functions of the prediction and a few columns."""
    sizes = np.sqrt(np.minimum(deviances, np.quantile(deviances, 0.998)))
    centred = (sizes - sizes.mean()).astype(np.float32)
    trends = np.maximum(np.abs(centred @ rows.x), np.abs(centred @ np.abs(rows.x)))
    columns = [rows.x[:, column] for column in np.argsort(-trends)[:NOISE_COLUMNS]]
    noise, ones = np.ones(len(rows)), np.ones(len(rows))
    for values in [*columns, prediction]:
        codes = bin_codes(values, NOISE_BINS)
        means = LevelMeans(codes, sizes / noise, ones)
        noise *= 1 + means.effects[codes] / means.mean
    return noise**2 / np.mean(noise**2)
