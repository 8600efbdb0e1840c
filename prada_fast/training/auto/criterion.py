"""What the search minimises: -2 log likelihood + a prior on the weights + a structure penalty.

All three are on the scale of a chi-squared statistic, so a parameter that fits only noise gains
about 1.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Self

import numpy as np

from prada_fast.data.features.layout import FeatureSet, Layout
from prada_fast.engine import DeviceRows, Engine
from prada_fast.network import Array, Network
from prada_fast.training.problem import Problem


@dataclass(frozen=True)
class Regularizer:
    """A belief about the truth. A layer's prior is strength * log(1 + (weight / width) ** 2): a
    ridge on small weights that still lets the data ask for a sharp step."""

    name: str
    w1_prior: tuple[float, float]  # strength, width
    w2_prior: tuple[float, float]
    parameter_penalty: float | None = None  # None is log(rows), as in BIC
    structure_share: float = 1.0  # scales the penalties for features, pairs and interactions
    evens_noise: bool = False  # whether noisy regions weigh less in the search


# A few strong effects, and everything else exactly zero.
SPARSE = Regularizer("sparse", w1_prior=(1.0, 4.0), w2_prior=(1.0, 0.5), evens_noise=True)
# Many weak effects, which shrinking serves better than selecting.
DIFFUSE = Regularizer(
    "diffuse", w1_prior=(4.0, 6.0), w2_prior=(8.0, 0.35), parameter_penalty=0.3, structure_share=0.5
)


@dataclass(frozen=True)
class Search:
    """The rows being fitted, and the penalties in force."""

    engine: Engine
    rows: DeviceRows
    layout: Layout
    n: float  # the effective number of rows
    regularizer: Regularizer = SPARSE
    sparsity: float = 1.0  # scales every penalty

    @classmethod
    def on(cls, engine: Engine, rows: DeviceRows, layout: Layout) -> Self:
        n = float(len(rows))
        if rows.weight is not None:  # Kish's effective sample size
            n = float(rows.weight.sum(dtype=float) / rows.mean(rows.weight))
        return cls(engine, rows, layout, n)

    @classmethod
    def of(cls, problem: Problem, rows: DeviceRows, regularizer: Regularizer = SPARSE) -> Self:
        """On some of a problem's rows, which count for less if their errors are correlated."""
        search = cls.on(problem.engine, rows, problem.layout)
        return replace(search, n=search.n / problem.inflation(len(rows)), regularizer=regularizer)

    def misfit(self, deviance: float) -> float:
        return self.n * self.engine.loss.criterion(deviance)

    def precision(self, deviance: float) -> float:
        """Return d misfit / d deviance."""
        return self.n / self.engine.loss.dispersion(deviance)

    @property
    def parameter_penalty(self) -> float:
        """The penalty for one parameter."""
        bic = math.log(min(max(self.n, 50), 10_000))
        return self.sparsity * (self.regularizer.parameter_penalty or bic)

    def structure_penalty(self, components: Iterable[FeatureSet]) -> float:
        """A feature, a pair and an interaction each cost extra, since each is the best of many
        that were tried and is one more thing to read."""
        components = set(components)
        features = len({feature for component in components for feature in component})
        pairs = len({pair for component in components for pair in combinations(component, 2)})
        interactions = sum(len(component) > 1 for component in components)
        choice = self.sparsity * 2 * math.log(max(self.layout.n_features, 2))
        penalty = choice * (features + pairs) + self.parameter_penalty * (pairs + interactions / 2)
        return self.regularizer.structure_share * penalty

    def penalty(self, network: Network) -> float:
        structure = self.structure_penalty(self.layout.components(network))
        return self.parameter_penalty * network.n_parameters + structure

    def score(self, network: Network) -> float:
        deviance = self.engine.loss_and_gradient(network, self.rows)[0]
        prior = Prior(network, self.regularizer).value(network.vector().astype(float))
        return self.misfit(deviance) + prior + self.penalty(network)


class Prior:
    def __init__(self, network: Network, regularizer: Regularizer) -> None:
        w1_strength, w1_width = regularizer.w1_prior
        w2_strength, w2_width = regularizer.w2_prior
        self._strengths = network.flatten(w1_strength, 1.0, w2_strength, 1.0)
        self._squared_widths = network.flatten(w1_width, 30.0, w2_width, 1.0) ** 2
        self._strengths[-1], self._squared_widths[-1] = 1.0, 1e6  # the intercept is all but free

    def value(self, theta: Array) -> float:
        return float(self._strengths @ np.log1p(theta * theta / self._squared_widths))

    def ridge(self, theta: Array) -> Array:
        """Return r such that sum(r * theta ** 2) has the prior's gradient at theta."""
        return self._strengths / (self._squared_widths + theta * theta)
