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
from scipy.linalg import lapack

from prada_fast.network import Array
from prada_fast.training import choices
from prada_fast.training.auto.basis.posterior import with_ridge
from prada_fast.training.auto.basis.regression import Regression
from prada_fast.training.linalg import cholesky

CHARGES = [0.0, *np.geomspace(1e-5, 0.1, 31).tolist()]


class Charged(NamedTuple):
    charge: float
    weights: Array
    rise: float  # in the deviance, over the reference
    cancellation: float


def least_cancelling(fit: Regression) -> Charged:
    gram, terms = fit.gram, fit.term_spans().values()
    within = np.zeros_like(whole := fit.covariances())
    for span in terms:
        within[np.ix_(span, span)] = whole[np.ix_(span, span)]
    slope, between = fit.moments - gram @ fit.weights, within - whole

    @cache
    def charged(place: int) -> Charged:
        weights = fit.weights
        if charge := CHARGES[place]:
            try:
                factor = cholesky(with_ridge(gram + charge * between, fit.posterior.ridge))
            except ValueError:  # the reward for agreeing terms has outgrown a loss's curvature
                return Charged(charge, weights, math.inf, math.inf)
            weights = lapack.dpotrs(factor, fit.moments, lower=True)[0]
        step = weights - fit.weights
        rise = (step @ gram @ step - 2 * step @ slope) / fit.noise
        cancellation = weights @ within @ weights / max(weights @ whole @ weights, 1e-300)
        return Charged(charge, weights, rise / fit.reference, float(cancellation))

    def first(condition: Callable[[Charged], bool], start: int) -> int:
        return bisect.bisect(range(len(CHARGES)), False, start, key=lambda i: condition(charged(i)))

    if len(terms) < 2 or charged(0).cancellation < 1:
        return charged(0)
    place = first(lambda c: c.rise > choices.FREE_SHARE or c.cancellation < 1, 1) - 1
    if charged(place).cancellation > (tolerated := choices.TOLERATED_CANCELLATION):
        # Cancelling that is dearer than this is real, and is flagged.
        most = min(choices.DEAR_SHARE, choices.DEAR_R2 / fit.unexplained)
        most += choices.UNSEEN_R2 / fit.unexplained
        enough = first(lambda c: c.cancellation <= tolerated or c.rise > most, place)
        if enough < len(CHARGES) and charged(enough).rise <= most:
            place = enough
    return charged(place)
