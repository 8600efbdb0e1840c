"""Prefers weights whose terms do not undo each other, as far as the error allows.

A *charge* κ adds κ × (the terms' summed variance − their sum's variance) to the mean squared error.
It leaves uncorrelated terms as they are.
"""

import bisect
import math
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np

from prada_fast.losses import NOISE_FLOOR
from prada_fast.network import Array
from prada_fast.training.auto.basis.posterior import Posterior, squared
from prada_fast.training.auto.basis.regression import Regression

CHARGES = [0.0, *np.geomspace(1e-5, 0.1, 31).tolist()]
FREE = 0.005  # of the squared error: the price of any less cancelling
# The most that bringing it down to TOLERATED may cost. What costs more is real, and is flagged.
DEAR, DEAR_R2 = 0.12, 0.02  # of the squared error, and of the target's variance
UNSEEN = 1e-4  # of the target's variance: no picture shows the loss
TOLERATED = 1.85  # the terms' summed variance over their sum's


class Charged(NamedTuple):
    charge: float
    weights: Array
    freedom: float
    error: float  # the log of the generalised cross-validation error
    cancellation: float


def least_cancelling(fit: Regression) -> Charged:
    n, gram, terms = fit.design.n, fit.gram, fit.term_spans().values()
    within = np.zeros_like(gram)
    for span in terms:
        within[np.ix_(span, span)] = gram[np.ix_(span, span)]
    slope = fit.pull - gram @ fit.weights

    @cache
    def charged(place: int) -> Charged:
        weights, freedom = fit.weights, fit.freedom
        if charge := CHARGES[place]:
            posterior = Posterior.of(gram + charge * (within - gram), fit.posterior.ridge)
            weights = posterior.weights(fit.pull)
            freedom = float(np.vdot(squared(posterior.root), gram))
        step = weights - fit.weights
        squares = max(fit.squares + step @ gram @ step - 2 * step @ slope, 0)
        spare = max(1 - freedom / fit.effective_rows, 0.05)
        error = math.log(squares / n + NOISE_FLOOR) - 2 * math.log(spare)
        cancellation = weights @ within @ weights / max(weights @ gram @ weights, 1e-300)
        return Charged(charge, weights, freedom, error, float(cancellation))

    def first(condition: Callable[[Charged], bool], start: int) -> int:
        return bisect.bisect(range(len(CHARGES)), False, start, key=lambda i: condition(charged(i)))

    plain = charged(0)
    if len(terms) < 2 or plain.cancellation < 1:
        return plain
    place = first(lambda c: c.error > plain.error + FREE or c.cancellation < 1, 1) - 1
    if charged(place).cancellation > TOLERATED:
        error = math.exp(plain.error)
        most = math.log(error + min(DEAR * error, DEAR_R2) + UNSEEN)
        enough = first(lambda c: c.cancellation <= TOLERATED or c.error > most, place)
        if enough < len(CHARGES) and charged(enough).error <= most:
            place = enough
    return charged(place)
