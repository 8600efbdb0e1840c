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

from prada_fast.network import Array
from prada_fast.training.auto.basis.posterior import JITTER, Posterior
from prada_fast.training.auto.basis.regression import Regression
from prada_fast.training.linalg import squared

CHARGES = [0.0, *np.geomspace(1e-5, 0.1, 31).tolist()]
# The most that reaching TOLERATED may cost. Dearer cancelling is real, and is flagged.
DEAR, DEAR_R2 = 0.12, 0.02  # of the squared error, and of the target's variance
UNSEEN = 1e-4  # of the target's variance: no picture shows the loss
TOLERATED = 1.85  # the terms' summed variance over their sum's


class Charged(NamedTuple):
    charge: float
    weights: Array
    freedom: float
    error: float  # its log
    cancellation: float


def least_cancelling(fit: Regression) -> Charged:
    gram, terms = fit.gram, fit.term_spans().values()
    within = np.zeros_like(whole := fit.covariances())
    for span in terms:
        within[np.ix_(span, span)] = whole[np.ix_(span, span)]
    slope, between = fit.pull - gram @ fit.weights, within - whole

    def freedom_of(posterior: Posterior, charge: float) -> float:
        """The trace of covariance × gram. If the charge is on `gram` itself, that follows from
        the covariance within terms."""
        if not fit.has_plain_weights:
            return float(np.vdot(squared(posterior.root), gram))
        parts = ((posterior.root[span.min() :, span], np.ix_(span, span)) for span in terms)
        charged = sum(np.vdot(root.T @ root, gram[square]) for root, square in parts)
        jitter = JITTER * gram.diagonal() @ ((1 - posterior.freedom) / posterior.ridge)
        return float(posterior.freedom.sum() - jitter - charge * charged) / (1 - charge)

    @cache
    def charged(place: int) -> Charged:
        weights, freedom = fit.weights, fit.freedom
        if charge := CHARGES[place]:
            try:
                posterior = Posterior.of(gram + charge * between, fit.posterior.ridge)
            except ValueError:  # the reward for agreeing terms has outgrown a loss's curvature
                return Charged(charge, weights, freedom, math.inf, math.inf)
            weights = posterior.weights(fit.pull)
            freedom = freedom_of(posterior, charge)
        step = weights - fit.weights
        squares = max(fit.squares + step @ gram @ step - 2 * step @ slope, 0)
        error = fit.log_error(squares, freedom)
        cancellation = weights @ within @ weights / max(weights @ whole @ weights, 1e-300)
        return Charged(charge, weights, freedom, error, float(cancellation))

    def first(condition: Callable[[Charged], bool], start: int) -> int:
        return bisect.bisect(range(len(CHARGES)), False, start, key=lambda i: condition(charged(i)))

    plain = charged(0)
    if len(terms) < 2 or plain.cancellation < 1:
        return plain
    place = (
        first(lambda c: c.error > plain.error + fit.caution.free_share or c.cancellation < 1, 1) - 1
    )
    if charged(place).cancellation > TOLERATED:
        error = math.exp(plain.error)
        most = math.log(error + min(DEAR * error, DEAR_R2) + UNSEEN)
        enough = first(lambda c: c.cancellation <= TOLERATED or c.error > most, place)
        if enough < len(CHARGES) and charged(enough).error <= most:
            place = enough
    return charged(place)
