"""The paper's test for inputs that act linearly."""

import numpy as np

from prada_fast.data.features.layout import Layout
from prada_fast.engine import DeviceRows, Engine
from prada_fast.network import Network


def split_linear(
    engine: Engine, network: Network, rows: DeviceRows, layout: Layout, tolerance: float
) -> Network:
    """Move an input out of a component, into an exact linear term, if the component's derivative
    along it has a variance under `tolerance`. Every unit keeps its place."""
    means = rows.mean(rows.x.T)
    unit_features = layout.unit_features(network)
    w1, b1, slopes = network.w1.astype(float), network.b1.astype(float), np.zeros(len(means))
    for features in dict.fromkeys(unit_features):
        units = np.array([used == features for used in unit_features])
        part = network.take_units(units).without_slopes()
        columns = np.flatnonzero(part.mask.any(axis=1))
        derivatives = engine.input_gradients(part, rows)[columns]
        for column, derivative in zip(columns, derivatives, strict=True):
            slope = rows.mean(derivative)
            if rows.mean((derivative - slope) ** 2) < tolerance:
                b1[units] += w1[column, units] * means[column]  # the units now see its mean
                w1[column, units] = 0
                slopes[column] += slope
    b2 = network.b2 - float(slopes @ means)
    return Network.of(w1, b1, network.w2, b2, network.slopes + slopes)
