"""What the search minimises: -2 log likelihood + a prior on the weights + a structure penalty.

All three are on the scale of a chi-squared statistic, so a parameter that fits only noise gains
about 1.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations
from typing import Self

import numpy as np

from prada_fast.data.features.layout import FeatureSet, Layout
from prada_fast.engine import DeviceRows, Engine
from prada_fast.network import Array, Network
from prada_fast.training.auto.sketch import sketch
from prada_fast.training.problem import Problem

# A layer's prior is log(1 + (weight / width) ** 2): a ridge on small weights that still lets the
# data ask for a sharp step.
W1_WIDTH, B1_WIDTH, W2_WIDTH, SLOPE_WIDTH = 4.0, 30.0, 0.5, 1.0


@dataclass(frozen=True)
class Search:
    """The rows being fitted, and the penalties in force."""

    engine: Engine
    rows: DeviceRows
    layout: Layout
    n: float  # the effective number of rows
    sparsity: float = 1.0  # scales every penalty

    @classmethod
    def on(cls, engine: Engine, rows: DeviceRows, layout: Layout) -> Self:
        n = float(len(rows))
        if rows.weight is not None:  # Kish's effective sample size
            n = float(rows.weight.sum(dtype=float) / rows.mean(rows.weight))
        return cls(engine, rows, layout, n)

    @classmethod
    def of(cls, problem: Problem, rows: DeviceRows) -> Self:
        """On some of a problem's rows, which count for less if their errors are correlated."""
        search = cls.on(problem.engine, rows, problem.layout)
        return replace(search, n=search.n / problem.inflation(len(rows)))

    @cached_property
    def sketch(self) -> DeviceRows:
        return sketch(self.engine, self.rows)

    def on_first(self, count: int) -> Self:
        if count >= len(self.rows):
            return self
        rows = self.engine.take(self.rows, np.arange(count))
        return replace(self, rows=rows, n=self.n * count / len(self.rows))

    def misfit(self, deviance: float) -> float:
        return self.n * self.engine.loss.criterion(deviance)

    def precision(self, deviance: float) -> float:
        """Return d misfit / d deviance."""
        return self.n / self.engine.loss.dispersion(deviance)

    @property
    def parameter_penalty(self) -> float:
        """The penalty for one parameter, as in BIC."""
        return self.sparsity * math.log(min(max(self.n, 50), 10_000))

    def structure_penalty(self, components: Iterable[FeatureSet]) -> float:
        """A feature, a pair and an interaction each cost extra, since each is the best of many
        that were tried and is one more thing to read."""
        components = set(components)
        features = len({feature for component in components for feature in component})
        pairs = len({pair for component in components for pair in combinations(component, 2)})
        interactions = sum(len(component) > 1 for component in components)
        choice = self.sparsity * 2 * math.log(max(self.layout.n_features, 2))
        return choice * (features + pairs) + self.parameter_penalty * (pairs + interactions / 2)

    def penalty(self, network: Network) -> float:
        structure = self.structure_penalty(self.layout.components(network))
        return self.parameter_penalty * network.n_parameters + structure

    def score(self, network: Network) -> float:
        deviance = self.engine.loss_and_gradient(network, self.rows)[0]
        prior = Prior(network).value(network.vector().astype(float))
        return self.misfit(deviance) + prior + self.penalty(network)


class Prior:
    def __init__(self, network: Network) -> None:
        self._squared_widths = network.flatten(W1_WIDTH, B1_WIDTH, W2_WIDTH, SLOPE_WIDTH) ** 2
        self._squared_widths[-1] = 1e6  # the intercept is all but free

    def value(self, theta: Array) -> float:
        return float(np.log1p(theta * theta / self._squared_widths).sum())

    def ridge(self, theta: Array) -> Array:
        """Return r such that sum(r * theta ** 2) has the prior's gradient at theta."""
        return 1 / (self._squared_widths + theta * theta)
