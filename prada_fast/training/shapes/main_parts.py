"""Purifies interactions in the shapes that their features must have.

A plain regression could give a monotone feature a main effect that turns back, and would give a
cyclic one only what its cosine and its sine explain apart.
"""

from collections.abc import Iterator

import numpy as np

from prada_fast.data.features.layout import Layout
from prada_fast.engine import DeviceRows, Engine
from prada_fast.network import Array
from prada_fast.terms.purification import Ridge, regress
from prada_fast.terms.term import Term
from prada_fast.training.auto.basis.dictionary import Dictionary
from prada_fast.training.problem import MainPart
from prada_fast.training.shapes.atoms import of_keys, outputs_of, weight_signs
from prada_fast.training.shapes.bounded import BoundedFit

RIDGE = 1e-6  # of the rows' total weight: only keeps the products positive definite
UNSEEN = 1e-7  # of an interaction's squares: a unit that explains less would not show in a plot


def main_parts_of(
    engine: Engine, rows: DeviceRows, layout: Layout, dictionary: Dictionary, term: Term
) -> Iterator[MainPart]:
    keys = [key for feature in term.features for key in dictionary.anchor_keys(feature)]
    anchors, values = of_keys(dictionary, keys, layout.n_columns), term.values(engine, rows)
    price = UNSEEN * len(rows) * rows.mean((values - rows.mean(values)) ** 2) + 1e-30

    def bounded(gram: Array, cross: Array) -> Array:
        fit = BoundedFit(gram, cross, weight_signs(anchors, layout))
        fit.grow(np.full(len(gram), price))
        return fit.weights

    ridge = Ridge(0.0, RIDGE * len(rows))
    (found,) = regress([outputs_of(anchors, rows.x.T)], values, rows.weight, ridge, bounded)
    moved = anchors.with_output_weights(found.weights, 0.0).compact()
    for main in layout.components(moved):
        yield MainPart(term.features, layout.part(moved, [main]))
