"""Purifies interactions in the shapes that their features must have.

A plain regression could give a monotone feature a main effect that turns back, and would give a
cyclic one only what its cosine and its sine explain apart.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from prada_fast.data.features.layout import FeatureSet, Layout
from prada_fast.engine import DeviceRows, Engine
from prada_fast.network import Network
from prada_fast.training.auto.basis.dictionary import Dictionary
from prada_fast.training.problem import MainPart
from prada_fast.training.shapes.atoms import of_keys, outputs_of, weight_signs
from prada_fast.training.shapes.bounded import BoundedFit

RIDGE = 1e-6  # of the rows' total weight
UNSEEN = 1e-7  # of an interaction's squares


def main_parts_of(
    engine: Engine,
    rows: DeviceRows,
    layout: Layout,
    dictionary: Dictionary,
    network: Network,
    term: FeatureSet,
) -> Iterator[MainPart]:
    keys = [key for feature in term for key in dictionary.anchor_keys(feature)]
    anchors = of_keys(dictionary, keys, layout.n_columns)
    values = engine.predict(layout.part(network, [term]), rows)
    columns = np.vstack([outputs_of(anchors, rows.x.T), values])
    columns -= rows.mean(columns)[:, None]
    products = (columns if rows.weight is None else columns * rows.weight) @ columns.T
    gram = products[:-1, :-1] + RIDGE * len(rows) * np.eye(len(columns) - 1)
    fit = BoundedFit(gram, products[:-1, -1], weight_signs(anchors, layout))
    fit.grow(np.full(len(gram), UNSEEN * products[-1, -1] + 1e-30))
    moved = anchors.with_output_weights(fit.weights, 0.0).compact()
    for main in layout.components(moved):
        yield MainPart(term, replace(layout.part(moved, [main]), b2=0.0))
