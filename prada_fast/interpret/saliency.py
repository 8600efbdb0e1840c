"""How strongly the prediction responds to each feature."""

import numpy as np
import pandas as pd

from prada_fast.data.table import Table
from prada_fast.engine import Engine
from prada_fast.interpret.additive import AdditiveModel


def saliency(engine: Engine, model: AdditiveModel, table: Table) -> pd.Series:
    """Of a model with one output."""
    encoder, network = model.encoder, model.terms.network
    table = encoder.match(table)
    rows = engine.load(encoder.encode(table))
    gradients = engine.input_gradients(network, rows)
    prediction = engine.predict(network, rows)
    sizes, spread = [], encoder.target.scale.spread
    for (name, feature), column in zip(encoder.leaders.items(), table.columns, strict=True):
        own = np.isin(encoder.layout.feature_of, encoder.places[name])
        if (derivatives := feature.derivatives(column)) is not None:
            chain = zip(gradients[own], derivatives, strict=True)
            response = sum(outer * inner for outer, inner in chain)
        elif encoder.is_split(name):
            # A circle has no average point, but the purified terms average zero round it.
            reading = [name in term.features for term in model.described]
            response = model.term_values(engine, rows, purify=True)[reading].sum(axis=0) / spread
        elif network.mask[own].any() or network.slope_mask[own].any():
            # No derivative exists, so compare with the average level, which encodes to zeros.
            blind = rows.x.copy(order="F")
            blind[:, own] = 0
            response = prediction - engine.predict(network, engine.load(blind))
        else:
            response = 0
        sizes.append(float(np.mean(np.abs(response))) * spread)
    return pd.Series(sizes, index=encoder.columns, name="saliency")
