"""Estimates which of two networks will predict new rows better."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from prada_fast.data.layout import FeatureSet
from prada_fast.engine import Rows
from prada_fast.network import Array
from prada_fast.training.auto.criterion import NOISE_FLOOR, Search, features_and_pairs
from prada_fast.training.auto.refit import Fitted

# The training error flatters a searched network by about this much, in units of 1 / rows, for each
# degree of freedom. A network chosen beforehand would have 2.
OPTIMISM, OPTIMISM_DOUBT = 3.0, 0.4
# Dropping the weakest components gives back only part of it: the rest were chosen for being strong.
REGIME_DOUBT = 1.2
REFUND = 0.35
NOISE_ROWS = 4000  # for seeing whether the parameters act where the noise is
COMPONENT_COST = 4e-4  # a component must lower the error by this share to be worth reading


@dataclass(frozen=True, eq=False)
class Entry:
    """A fitted network with the evidence about it."""

    fitted: Fitted
    n_components: int
    training_mse: float
    held_mse: float
    held_squares: Array
    freedom: float
    luck: float  # what choosing its features and pairs among all would gain on pure noise


class Verdict(NamedTuple):
    """A difference in log MSE, with size allowed for. Below zero, the first network is better."""

    difference: float
    deviation: float

    @property
    def clearly_better(self) -> bool:
        return self.difference + self.deviation < 0

    @property
    def clearly_worse(self) -> bool:
        return self.difference - self.deviation > 0


@dataclass(frozen=True)
class Judge:
    """Weighs the held-out errors and a corrected training error by their precisions.

    A hundred held-out rows say little, and then the training error decides. Rows that the user
    supplied decide alone, since they may know of a dependence that training rows cannot show.
    """

    search: Search
    held: Rows
    held_decides: bool

    def enter(self, fitted: Fitted, cut_from: Entry | None = None) -> Entry:
        engine, network = self.search.engine, fitted.network
        squares = engine.residuals(network, self.search.rows) ** 2
        held_squares = engine.residuals(network, self.held) ** 2
        if cut_from is None:
            freedom = self._freedom(fitted, squares)
        else:
            kept_share = network.n_parameters / cut_from.fitted.network.n_parameters
            freedom = cut_from.freedom * (1 - REFUND * (1 - kept_share))
        components = self.search.layout.components(network)
        luck = self._luck(components) if cut_from is None else cut_from.luck
        errors = float(self.search.rows.mean(squares)), float(self.held.mean(held_squares))
        return Entry(fitted, len(components), *errors, held_squares, freedom, luck)

    def _luck(self, components: list[FeatureSet]) -> float:
        features, pairs = features_and_pairs(components)
        choices = self.search.layout.n_features
        ways = math.comb(choices, features) * math.comb(math.comb(choices, 2), pairs)
        return 2 * math.log(ways)

    def _freedom(self, fitted: Fitted, squares: Array) -> float:
        """Count the parameters that the data, and not the prior, determine. Where they act on
        noisier rows than average they count for more, as in Takeuchi's criterion."""
        engine, rows = self.search.engine, self.search.rows
        count = len(fitted.ridge) - float(fitted.covariance(0.0).diagonal() @ fitted.ridge)
        x, y, squares = (values[:NOISE_ROWS] for values in (rows.x, rows.target, squares))
        weight = np.ones(len(x)) if rows.weight is None else rows.weight[:NOISE_ROWS]
        noise = (squares + NOISE_FLOOR) / np.average(squares + NOISE_FLOOR, weights=weight)
        even, noisy = (
            engine.normal_equations(fitted.network, engine.load(x, y, w))[:-1, :-1]
            for w in (weight, weight * noise)
        )
        covariance = replace(fitted, gram=even).covariance(0.0)
        return count * max(1.0, float(np.sum(covariance * noisy) / np.sum(covariance * even)))

    def compare(self, first: Entry, second: Entry, doubt: float = OPTIMISM_DOUBT) -> Verdict:
        n, sparsity = self.search.n, self.search.sparsity
        errors = first.held_mse + NOISE_FLOOR, second.held_mse + NOISE_FLOOR
        difference = math.log(errors[0] / errors[1])
        paired = first.held_squares / errors[0] - second.held_squares / errors[1]
        if self.held.weight is not None:
            paired = paired * self.held.weight / self.held.weight.mean()
        variance = float(np.var(paired)) / len(paired) + 1e-12
        extra = first.freedom - second.freedom
        if not self.held_decides:
            variance += 1 / len(paired) ** 2  # a few rows can agree by luck
            expected = self._expected(first) - self._expected(second)
            uncertainty = (doubt / n) ** 2 * (extra**2 + 10 * abs(extra) + 10)
            share = uncertainty / (uncertainty + variance)
            difference, variance = share * difference + (1 - share) * expected, share * variance
        size = sparsity * COMPONENT_COST * (first.n_components - second.n_components)
        if sparsity > 1:  # the user asks for more than accuracy alone would
            charges = [self.search.charge(entry.fitted.network) for entry in (first, second)]
            size += (1 - 1 / sparsity) * (charges[0] - charges[1]) / n
        return Verdict(difference + size, math.sqrt(variance))

    def overturns(self, diffuse: Entry, sparse: Entry) -> bool:
        """On pure noise a search is flattered twice as much as on real effects, and which of the
        two it has met is the very question here."""
        return self.compare(diffuse, sparse, REGIME_DOUBT).clearly_better

    def _expected(self, entry: Entry) -> float:
        optimism = (OPTIMISM * entry.freedom + entry.luck) / self.search.n
        return math.log(entry.training_mse + NOISE_FLOOR) + optimism
