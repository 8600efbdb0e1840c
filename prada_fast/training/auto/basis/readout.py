"""A network whose units stay as they are, and a quadratic model of its output weights."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from prada_fast.data.features.layout import FeatureSet, Layout
from prada_fast.engine.host import write_outputs
from prada_fast.network import Array, Network
from prada_fast.training.auto.basis.compression import Compressed
from prada_fast.training.auto.basis.design import Design
from prada_fast.training.linalg import submatrix
from prada_fast.training.problem import MainPart, Submodel
from prada_fast.training.workers import each

BLOCK_ROWS = 2048  # their columns stay in cache
BLOCKS = 8  # the products of so many are in memory at once


@dataclass(frozen=True, eq=False)
class Readout:
    """Weights and columns are those of the terms, as in `Compressed`."""

    units: Network  # its output weights mean nothing
    offsets: Array
    weights: Array
    mean: float  # of the predictions
    n: int  # the rows that the products sum over
    means: Array  # of the columns
    gram: Array  # of the centred columns
    ridge: Array
    design_effects: Array
    charge: float  # for cancelling

    @classmethod
    def of(cls, design: Design, found: Compressed, charge: float, mean: float) -> Self:
        network, weights = found.network, found.network.output_weights.astype(float)
        means, gram = centred_products(
            network, found.offsets, design.x, design.root[: design.n], design.mass
        )
        prior = found.ridge, found.design_effects, charge
        return cls(network, found.offsets, weights, mean, design.n, means, gram, *prior)

    @classmethod
    def free(cls, network: Network, n: int, ridge: float) -> Self:
        """For a network that the basis search did not make. It has no products yet."""
        weights = network.output_weights.astype(float)
        means, square = np.zeros(len(weights)), np.zeros((len(weights), len(weights)))
        prior = means + ridge, means + 1, 0.0
        return cls(network, square, weights, network.b2, n, means, square, *prior)

    @property
    def intercept(self) -> float:
        return self.mean - float(self.means @ self.weights)

    @property
    def network(self) -> Network:
        weights = self.weights - self.offsets @ self.weights
        return self.units.with_output_weights(weights, self.intercept)

    def without(self, places: Array) -> Self:
        """The predictions keep their mean."""
        kept = np.ones(len(self.weights), bool)
        kept[places], lines = False, np.zeros(self.units.n_columns, bool)
        lines[self.units.slope_mask] = ~kept[self.units.n_units :]
        return replace(
            self,
            units=self.units.take_units(kept[: self.units.n_units]).without_slopes(lines),
            offsets=submatrix(self.offsets, np.flatnonzero(kept)),
            weights=self.weights[kept],
            means=self.means[kept],
            gram=submatrix(self.gram, np.flatnonzero(kept)),
            ridge=self.ridge[kept],
            design_effects=self.design_effects[kept],
        )

    def places(self, layout: Layout) -> dict[FeatureSet, Array]:
        components = layout.components(self.units)
        of_unit, of_column = layout.groups(self.units, components)
        owners = np.concatenate([of_unit, of_column[self.units.slope_mask]])
        return {term: np.flatnonzero(owners == place) for place, term in enumerate(components)}

    def charge_matrix(self, layout: Layout) -> Array:
        """Return the charge on the variance of each term's change."""
        matrix = np.zeros_like(self.gram)
        for places in self.places(layout).values():
            matrix[np.ix_(places, places)] = self.charge * self.gram[np.ix_(places, places)]
        return matrix

    def submodel(self, layout: Layout) -> Submodel:
        """Without its errors."""
        terms, parts = self.places(layout), []
        for term, places in terms.items():
            for feature in term if len(term) > 1 else ():
                own, offset = terms.get((feature,), places[:0]), np.zeros(len(self.weights))
                offset[own] = self.offsets[np.ix_(own, places)] @ self.weights[places]
                if (part := self.units.with_output_weights(offset, 0.0).compact()).n_parameters > 1:
                    parts.append(MainPart(term, part))
        return Submodel(self.network.compact(), np.nan, main_parts=parts)


def centred_products(
    network: Network,
    offsets: Array,
    x: Array,
    root: Array,
    mass: float,
) -> tuple[Array, Array]:
    """Return the means of the terms' columns and their products about them. `x` has shape
    (columns, rows), and the rows' weights are the squares of `root`, which add up to `mass`."""
    n, size = len(root), len(offsets)
    mains, interactions = (np.flatnonzero(offsets.any(axis)) for axis in (1, 0))
    offsets = offsets[np.ix_(mains, interactions)].T.astype("f")

    def columns(start: int, factors: Array) -> Array:
        rows = slice(start, min(start + BLOCK_ROWS, n))
        outputs = np.empty((size, rows.stop - start), np.float32)
        write_outputs(network, x[:, rows], factors[rows], outputs)
        outputs[interactions] -= offsets @ outputs[mains]
        return outputs

    def sums(start: int) -> tuple[Array, Array]:
        own = columns(start, root)
        factors = root[start : start + own.shape[1]]
        own -= np.outer(near, factors)
        return own @ factors / mass, own @ own.T

    near = columns(0, np.ones(n, "f")).mean(axis=1)  # products about it lose little to rounding
    shift, gram = np.zeros(size), np.zeros((size, size))
    for first in range(0, n, BLOCKS * BLOCK_ROWS):
        for total, products in each(sums, range(first, n, BLOCK_ROWS)[:BLOCKS]):
            shift += total
            gram += products
    return near + shift, gram - mass * np.outer(shift, shift)
