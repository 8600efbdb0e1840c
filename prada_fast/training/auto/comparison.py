"""Estimates which of two networks will predict new rows better."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import special

from prada_fast.engine import DeviceRows
from prada_fast.losses import NOISE_FLOOR
from prada_fast.network import Array
from prada_fast.training.auto.criterion import Search
from prada_fast.training.auto.refit import PenalizedFit

# The training error flatters a searched network by about this much, in units of 1 / rows, for each
# degree of freedom. A network chosen beforehand would have 2.
OPTIMISM, OPTIMISM_SD = 3.0, 0.4
# Dropping the weakest components gives back only part of it: the rest were chosen for being strong.
REFUND = 0.35
CONTRADICTION = 4.0  # standard deviations
NOISE_ROWS = 4000  # for seeing whether the parameters act where the noise is
COMPONENT_COST = 4e-4  # a component must lower the error by this share to be worth reading


@dataclass(frozen=True, eq=False)
class Evidence:
    """What is known of how well a network predicts."""

    n_components: int
    training_deviance: float
    held_deviance: float
    held_deviances: Array
    degrees_of_freedom: float


@dataclass(frozen=True, eq=False)
class ScoredFit(Evidence):
    fitted: PenalizedFit


class Contrast(NamedTuple):
    """A difference in the loss's criterion. Below zero, the first wins."""

    difference: float
    standard_error: float

    @property
    def clearly_better(self) -> bool:
        return self.difference + self.standard_error < 0

    @property
    def clearly_worse(self) -> bool:
        return self.difference - self.standard_error > 0


@dataclass(frozen=True)
class ModelComparison:
    """Weighs the held-out errors and a corrected training error by their precisions.

    A hundred held-out rows say little, and then the training error decides. Rows that the user
    supplied decide alone, since they may know of a dependence that training rows cannot show.
    """

    search: Search
    held: DeviceRows
    held_decides: bool

    def score(self, fitted: PenalizedFit, cut_from: ScoredFit | None = None) -> ScoredFit:
        engine, network = self.search.engine, fitted.network
        rows, loss = self.search.rows, engine.loss
        scores, held = engine.scores(network, rows), engine.row_deviances(network, self.held)
        if cut_from is None:
            degrees_of_freedom = self._degrees_of_freedom(fitted, scores)
        else:
            kept_share = network.n_parameters / cut_from.fitted.network.n_parameters
            degrees_of_freedom = cut_from.degrees_of_freedom * (1 - REFUND * (1 - kept_share))
        return ScoredFit(
            fitted=fitted,
            n_components=len(self.search.layout.components(network)),
            training_deviance=float(rows.mean(loss.deviance(rows.target, scores))),
            held_deviance=float(self.held.mean(held)),
            held_deviances=held,
            degrees_of_freedom=degrees_of_freedom,
        )

    def _degrees_of_freedom(self, fitted: PenalizedFit, scores: Array) -> float:
        """Count the parameters that the data, and not the prior, determine. Where they act on
        noisier rows than average they count for more, as in Takeuchi's criterion."""
        engine, rows = self.search.engine, self.search.rows
        count = len(fitted.ridge) - float(fitted.covariance(0.0).diagonal() @ fitted.ridge)
        x, y, scores = (values[:NOISE_ROWS] for values in (rows.x, rows.target, scores))
        pearson = engine.loss.gradient(y, scores) ** 2 / engine.loss.curvature(y, scores)
        weight = np.ones(len(x)) if rows.weight is None else rows.weight[:NOISE_ROWS]
        noise = (pearson + NOISE_FLOOR) / np.average(pearson + NOISE_FLOOR, weights=weight)
        offset = None if rows.offset is None else rows.offset[:NOISE_ROWS]
        even, noisy = (
            engine.normal_equations(fitted.network, engine.load(x, y, w, offset))[:-1, :-1]
            for w in (weight, weight * noise)
        )
        covariance = replace(fitted, gram=even).covariance(0.0)
        return count * max(1.0, float(np.sum(covariance * noisy) / np.sum(covariance * even)))

    def held_contrast(self, first: Evidence, second: Evidence) -> Contrast:
        loss = self.search.engine.loss
        ours, theirs = (
            s.held_deviances / loss.dispersion(s.held_deviance) for s in (first, second)
        )
        difference = loss.criterion(first.held_deviance) - loss.criterion(second.held_deviance)
        paired = ours - theirs
        if self.held.weight is not None:
            paired = paired * self.held.weight / self.held.weight.mean()
        # The last term is there because a few rows can agree by chance.
        variance = float(np.var(paired)) / len(paired) + 1 / len(paired) ** 2
        return Contrast(difference, math.sqrt(variance))

    def _widened(self, deviations: float) -> float:
        """A standard error from a few rows is itself unsure, so use Student's quantile."""
        return float(special.stdtrit(max(len(self.held) - 1, 1), special.ndtr(deviations)))

    def by_accuracy(self, first: Evidence, second: Evidence) -> Contrast:
        n = self.search.n
        difference, standard_error = self.held_contrast(first, second)
        if not self.held_decides:
            extra = abs(first.degrees_of_freedom - second.degrees_of_freedom)
            variance = (OPTIMISM_SD / n) ** 2 * (extra**2 + 10 * extra + 10)
            expected = self._expected(first) - self._expected(second)
            # With thousands of columns to choose from, the optimism is far greater. Held-out rows
            # that flatly contradict the expectation show it.
            bound = self._widened(CONTRADICTION) ** 2 * (variance + standard_error**2)
            if (difference - expected) ** 2 > bound:
                variance = (difference - expected) ** 2
            share = variance / (variance + standard_error**2)
            difference = share * difference + (1 - share) * expected
            standard_error *= math.sqrt(share)
        return Contrast(difference, standard_error)

    def compare(self, first: ScoredFit, second: ScoredFit) -> Contrast:
        """Allow for size too."""
        n, sparsity = self.search.n, self.search.sparsity
        difference, standard_error = self.by_accuracy(first, second)
        size = sparsity * COMPONENT_COST * (first.n_components - second.n_components)
        if sparsity > 1:  # the user asks for more than accuracy alone would
            penalties = [self.search.penalty(scored.fitted.network) for scored in (first, second)]
            size += (1 - 1 / sparsity) * (penalties[0] - penalties[1]) / n
        return Contrast(difference + size, standard_error)

    def _expected(self, scored: Evidence) -> float:
        optimism = OPTIMISM * scored.degrees_of_freedom / self.search.n
        return self.search.engine.loss.criterion(scored.training_deviance) + optimism
