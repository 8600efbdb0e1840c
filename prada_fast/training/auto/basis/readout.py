"""A network whose units stay as they are, and a quadratic model of its output weights."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from prada_fast.data.features.layout import FeatureSet, Layout
from prada_fast.engine import DeviceRows, Engine
from prada_fast.engine.host import write_outputs
from prada_fast.engine.stream import RowStream
from prada_fast.network import Array, Network
from prada_fast.training.auto.basis.compression import RESTRAINT, Compressed
from prada_fast.training.auto.basis.design import Design
from prada_fast.training.auto.basis.posterior import Elimination, Posterior
from prada_fast.training.auto.tradeoff import next_size
from prada_fast.training.problem import MainPart, Submodel
from prada_fast.training.workers import each

BLOCK_ROWS, BLOCKS = 2048, 8  # the products of so many blocks are in memory at once
MAX_PASSES = 8
PASS_GAIN = 3e-4  # a pass over all rows must gain this share of the error to earn another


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
    charge: float  # for cancelling

    @classmethod
    def of(cls, design: Design, found: Compressed, charge: float, mean: float) -> Self:
        network, weights = found.network, found.network.output_weights.astype(float)
        means, gram = centred_products(
            network, found.offsets, design.x, design.root[: design.n], design.mass
        )
        return cls(
            network, found.offsets, weights, mean, design.n, means, gram, found.ridge, charge
        )

    @classmethod
    def free(cls, network: Network, n: int, ridge: float) -> Self:
        """For a network that the basis search did not make. It has no products yet."""
        weights = network.output_weights.astype(float)
        means, square = np.zeros(len(weights)), np.zeros((len(weights), len(weights)))
        return cls(network, square, weights, network.b2, n, means, square, means + ridge, 0.0)

    @property
    def intercept(self) -> float:
        return self.mean - float(self.means @ self.weights)

    @property
    def network(self) -> Network:
        return self._network(self.weights, self.mean)

    def without(self, places: Array) -> Self:
        """The predictions keep their mean."""
        kept = np.ones(len(self.weights), bool)
        kept[places], lines = False, np.zeros(self.units.n_columns, bool)
        lines[self.units.slope_mask] = ~kept[self.units.n_units :]
        square = np.ix_(kept, kept)
        return replace(
            self,
            units=self.units.take_units(kept[: self.units.n_units]).without_slopes(lines),
            offsets=self.offsets[square],
            weights=self.weights[kept],
            means=self.means[kept],
            gram=self.gram[square],
            ridge=self.ridge[kept],
        )

    def _network(self, weights: Array, mean: float) -> Network:
        intercept = mean - float(self.means @ weights)
        return self.units.with_output_weights(weights - self.offsets @ weights, intercept)

    def places(self, layout: Layout) -> dict[FeatureSet, Array]:
        components = layout.components(self.units)
        of_unit, of_column = layout.groups(self.units, components)
        owners = np.concatenate([of_unit, of_column[self.units.slope_mask]])
        return {term: np.flatnonzero(owners == place) for place, term in enumerate(components)}

    def charge_matrix(self, layout: Layout) -> Array:
        matrix = -self.charge * self.gram
        for places in self.places(layout).values():
            matrix[np.ix_(places, places)] = 0
        return matrix

    def sizes(self, layout: Layout, visit: int | None) -> Iterator[Submodel]:
        """Yield the whole model and ever smaller ones, down to a constant, without their errors.
        Each drops the terms that the others can best stand in for."""
        left = self.places(layout)
        yield self.submodel(self.weights, left, layout)
        hessian = self.gram + self.charge_matrix(layout)
        gaussian = Elimination(Posterior.of(hessian, RESTRAINT * self.ridge).root, self.weights)
        while left:
            for _ in range(len(left) - next_size(len(left), visit)):
                needed = {(feature,) for term in left if len(term) > 1 for feature in term}
                free = (term for term in left if term not in needed)
                gaussian.remove(left.pop(min(free, key=lambda t: gaussian.cost(left[t])[0])))
            yield self.submodel(gaussian.weights, left, layout)

    def submodel(self, weights: Array, terms: dict[FeatureSet, Array], layout: Layout) -> Submodel:
        kept, parts = np.zeros(len(weights)), []
        for term, places in terms.items():
            kept[places] = weights[places]
            for feature in term if len(term) > 1 else ():
                own, offset = terms.get((feature,), places[:0]), np.zeros(len(weights))
                offset[own] = self.offsets[np.ix_(own, places)] @ weights[places]
                if (part := self.units.with_output_weights(offset, 0.0).compact()).n_parameters > 1:
                    parts.append(MainPart(term, part))
        return Submodel(self._network(kept, self.mean).compact(), np.nan, main_parts=parts)

    def on_all_rows(
        self, engine: Engine, layout: Layout, sample: DeviceRows, stream: RowStream
    ) -> Self:
        """Conjugate gradients, preconditioned by the sample's products. The prior pulls as it did
        in the sample's fit, so a stream of only those rows would change nothing."""
        start, share = np.append(self.weights, self.mean), self.n / stream.n_rows
        charge, loss_on_all = self.charge_matrix(layout), stream.loss_function(self.units)

        def theta(point: Array) -> Array:
            return self._network(point[:-1], point[-1]).vector()

        def half_gradient(point: Array, of_loss: Array) -> Array:
            own, by_mean = of_loss[-len(point) : -1] * self.n / 2, of_loss[-1] * self.n / 2
            own = own - own @ self.offsets - by_mean * self.means + charge @ point[:-1]
            return np.append(own, by_mean)

        on_sample = engine.loss_function(self.units, sample)(theta(start))[1]
        prior_pull = -half_gradient(start, on_sample)

        def evaluated(point: Array) -> tuple[float, Array]:
            deviance, gradient = loss_on_all(theta(point))
            prior = prior_pull + np.append(self.ridge, 0) * (point - start)
            return deviance, half_gradient(point, gradient) + share * prior

        solver = Posterior.of(self.gram + charge, share**0.5 * self.ridge)
        point, (deviance, gradient) = start, evaluated(start)
        direction, last = np.zeros(len(start)), np.inf
        for _ in range(MAX_PASSES):
            step = -np.append(solver.weights(gradient[:-1]), gradient[-1] / self.n)
            promise = -float(step @ gradient)
            if promise < PASS_GAIN * self.n * engine.loss.dispersion(deviance):
                break
            direction, last = step + promise / last * direction, promise
            change = evaluated(point + direction)[1] - gradient
            if not (curvature := float(direction @ change)) > 0:
                break
            length = -float(direction @ gradient) / curvature
            point, gradient = point + length * direction, gradient + length * change
        return replace(self, weights=point[:-1], mean=float(point[-1]))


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
