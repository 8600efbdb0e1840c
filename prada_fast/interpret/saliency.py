"""How strongly the prediction responds to each feature."""

import numpy as np
import pandas as pd

from prada_fast.data.features.encoder import Encoder
from prada_fast.data.table import Table
from prada_fast.engine import Engine
from prada_fast.network import Network


def saliency(engine: Engine, network: Network, encoder: Encoder, table: Table) -> pd.Series:
    table = encoder.match(table)
    rows = engine.load(encoder.encode(table))
    gradients = engine.input_gradients(network, rows)
    prediction = engine.predict(network, rows)
    sizes = []
    for position, (feature, column) in enumerate(zip(encoder.features, table.columns, strict=True)):
        own = encoder.layout.feature_of == position
        if (derivatives := feature.derivatives(column)) is not None:
            chain = zip(gradients[own], derivatives, strict=True)
            response = sum(outer * inner for outer, inner in chain)
        else:
            # No derivative exists, so compare with the average level, which encodes to zeros.
            blind = network.with_mask(network.mask & ~own[:, None]).without_slopes(own)
            reads_it = blind.n_parameters < network.n_parameters
            response = prediction - engine.predict(blind, rows) if reads_it else 0
        sizes.append(float(np.mean(np.abs(response))) * encoder.target.scale.spread)
    return pd.Series(sizes, index=encoder.names, name="saliency")
