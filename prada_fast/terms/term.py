"""One term of a model, which needs no other to be evaluated or scaled."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from prada_fast.data.features.layout import FeatureSet
from prada_fast.engine import DeviceRows, Engine
from prada_fast.network import Array, Network, ScaledDetail


@dataclass(frozen=True, eq=False)
class UnitPart:
    """Units and lines that purification moves to the term of their `features`."""

    features: FeatureSet
    network: Network

    def values(self, engine: Engine, rows: DeviceRows) -> Array:
        return engine.predict(self.network, rows)

    def scaled(self, factor: float) -> Self:
        network = self.network
        weights = factor * network.output_weights.astype(float)
        return replace(self, network=network.with_output_weights(weights, factor * network.b2))


@dataclass(frozen=True, eq=False)
class CurvePart:
    """As `UnitPart`, for a piecewise-linear function of one column."""

    features: FeatureSet
    column: int
    knots: Array
    heights: Array

    @property
    def network(self) -> Network:
        raise TypeError("no tanh network is piecewise linear")

    def values(self, engine: Engine, rows: DeviceRows) -> Array:
        return np.interp(rows.x[:, self.column], self.knots, self.heights)

    def scaled(self, factor: float) -> Self:
        return replace(self, heights=self.heights * factor)


Part = UnitPart | CurvePart


@dataclass(frozen=True, eq=False)
class Term:
    """``own - mean + gained - given``. One that only gains has no units or lines of its own."""

    features: FeatureSet
    columns: Array  # those features' encoded columns
    own: Network  # on only those columns, and without a bias
    places: Array  # of its units in the packed network, whose order sets the rounding of sums
    mean: float = 0.0  # of `own`, on the training rows
    gained: tuple[Part, ...] = ()
    given: tuple[Part, ...] = ()
    details: tuple[ScaledDetail, ...] = ()  # part of `own`, but on all the columns

    @property
    def is_component(self) -> bool:
        return self.own.n_parameters > 1

    @property
    def parts(self) -> list[tuple[int, Part]]:
        """Each with its sign."""
        return [(1, part) for part in self.gained] + [(-1, part) for part in self.given]

    def component(self, n_columns: int) -> Network:
        """Return `own`, on all the columns."""

        def widened(values: Array) -> Array:
            wide = np.zeros((n_columns, *values.shape[1:]), values.dtype)
            if values.dtype == object:
                wide.fill(None)
            wide[self.columns] = values
            return wide

        own = self.own
        w1, slopes, mask, lines = map(widened, (own.w1, own.slopes, own.mask, own.slope_mask))
        by_level = None if own.by_level is None else widened(own.by_level)
        return Network(w1, own.b1, own.w2, 0.0, slopes, mask, lines, by_level, self.details)

    def network(self, n_columns: int) -> Network:
        """Return the whole term, which must have no `CurvePart`."""
        own = replace(self.component(n_columns), b2=-self.mean)
        networks = [own, *(part.network for _, part in self.parts)]
        return Network.summed(networks, [1, *(sign for sign, _ in self.parts)])

    def values(self, engine: Engine, rows: DeviceRows, purify: bool = True) -> Array:
        values = engine.predict(self.component(rows.x.shape[1]), rows) - self.mean
        for sign, part in self.parts if purify else ():
            values += sign * part.values(engine, rows)
        return values

    def scaled(self, factor: float) -> Self:
        own = self.own.with_output_weights(factor * self.own.output_weights, 0.0)
        gained, given = (tuple(p.scaled(factor) for p in ps) for ps in (self.gained, self.given))
        details = tuple((detail, factor * scale) for detail, scale in self.details)
        mean = factor * self.mean
        return replace(self, own=own, mean=mean, gained=gained, given=given, details=details)


def centred(engine: Engine, rows: DeviceRows, network: Network) -> Network:
    mean = rows.mean(engine.predict(network, rows))
    return replace(network, b2=float(np.float32(network.b2 - mean)))
