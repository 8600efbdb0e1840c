"""Estimates which of two networks will predict new rows better."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import special

from prada_fast.engine import Rows
from prada_fast.network import Array
from prada_fast.training.auto.criterion import NOISE_FLOOR, Search
from prada_fast.training.auto.refit import Fitted

# The training error flatters a searched network by about this much, in units of 1 / rows, for each
# degree of freedom. A network chosen beforehand would have 2.
OPTIMISM, OPTIMISM_DOUBT = 3.0, 0.4
# Dropping the weakest components gives back only part of it: the rest were chosen for being strong.
REFUND = 0.35
CONTRADICTION = 4.0  # standard deviations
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
        errors = float(self.search.rows.mean(squares)), float(self.held.mean(held_squares))
        return Entry(fitted, len(components), *errors, held_squares, freedom)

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

    def _held_verdict(self, first: Entry, second: Entry) -> Verdict:
        errors = first.held_mse + NOISE_FLOOR, second.held_mse + NOISE_FLOOR
        paired = first.held_squares / errors[0] - second.held_squares / errors[1]
        if self.held.weight is not None:
            paired = paired * self.held.weight / self.held.weight.mean()
        # The last term is there because a few rows can agree by luck.
        variance = float(np.var(paired)) / len(paired) + 1 / len(paired) ** 2
        return Verdict(math.log(errors[0] / errors[1]), math.sqrt(variance))

    def _widened(self, deviations: float) -> float:
        """A deviation estimated from a few rows is itself unsure, so use Student's quantile."""
        return float(special.stdtrit(max(len(self.held) - 1, 1), special.ndtr(deviations)))

    def compare(self, first: Entry, second: Entry) -> Verdict:
        n, sparsity = self.search.n, self.search.sparsity
        difference, deviation = self._held_verdict(first, second)
        if not self.held_decides:
            extra = abs(first.freedom - second.freedom)
            doubt = (OPTIMISM_DOUBT / n) ** 2 * (extra**2 + 10 * extra + 10)
            expected = self._expected(first) - self._expected(second)
            # With thousands of columns to choose from, the optimism is far greater. Held-out rows
            # that flatly contradict the expectation show it.
            if (difference - expected) ** 2 > self._widened(CONTRADICTION) ** 2 * (
                doubt + deviation**2
            ):
                doubt = (difference - expected) ** 2
            share = doubt / (doubt + deviation**2)
            difference = share * difference + (1 - share) * expected
            deviation *= math.sqrt(share)
        size = sparsity * COMPONENT_COST * (first.n_components - second.n_components)
        if sparsity > 1:  # the user asks for more than accuracy alone would
            charges = [self.search.charge(entry.fitted.network) for entry in (first, second)]
            size += (1 - 1 / sparsity) * (charges[0] - charges[1]) / n
        return Verdict(difference + size, deviation)

    def overturns(self, diffuse: Entry, sparse: Entry) -> bool:
        """Noise flatters a search more than `OPTIMISM` allows for, so also rule that out: a gain
        in training that came from noise would largely be a loss on the held-out rows."""
        gain = 1 - (diffuse.training_mse + NOISE_FLOOR) / (sparse.training_mse + NOISE_FLOOR)
        held = self._held_verdict(diffuse, sparse)
        not_noise = held.difference + self._widened(2) * held.deviation < gain / 2
        return self.compare(diffuse, sparse).clearly_better and not_noise

    def _expected(self, entry: Entry) -> float:
        optimism = OPTIMISM * entry.freedom / self.search.n
        return math.log(entry.training_mse + NOISE_FLOOR) + optimism
