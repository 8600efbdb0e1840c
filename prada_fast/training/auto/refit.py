"""Fits the surviving parameters by Levenberg-Marquardt steps.

Building J'J costs as much as tens of gradients, so each also preconditions several L-BFGS steps.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.linalg import lapack

from prada_fast.engine.stream import RowStream
from prada_fast.network import Array, Network
from prada_fast.training.auto.criterion import Prior, Search
from prada_fast.training.descent import Memory, direction
from prada_fast.training.linalg import cholesky

MIN_DAMPING, START_DAMPING, MAX_DAMPING = 1e-8, 1e-4, 1e4
QUASI_NEWTON_STEPS = 12
TOLERANCE = 1.0  # of the objective: what one idle parameter would gain
LEAST_SHARE = 3e-5  # of the error: on many rows, a round must gain this too


@dataclass(frozen=True, eq=False)
class PenalizedFit:
    """A network, with the objective's local shape."""

    network: Network
    deviance: float
    objective: float  # misfit + prior
    gradient: Array  # half the objective's
    gram: Array  # J'J / rows, at this network or one near it
    precision: float
    ridge: Array  # the prior's

    def restraint(self, damping: float) -> Array:
        """Damp small weights' steps equally, large weights' steps in proportion to their size, and
        the linear terms, for which the quadratic model is exact, not at all."""
        nonlinear = self.network.flatten(w1=1, b1=1, w2=1)
        return self.precision * damping * nonlinear / (1 + (self.network.vector() / 4) ** 2)

    def factor(self, damping: float) -> Array:
        """Return L, such that moving the parameters by d adds about |L'd|^2 to the objective."""
        matrix = self.gram * self.precision
        # The kernel's float32 products leave errors of about 1e-7 of the diagonal.
        diagonal = matrix.diagonal() * (1 + 1e-6) + self.restraint(damping) + self.ridge
        np.fill_diagonal(matrix, diagonal)
        return cholesky(matrix)

    def covariance(self, damping: float) -> Array:
        """Return the inverse of L L'."""
        lower = lapack.dpotri(self.factor(damping), lower=True)[0]
        whole = lower.T + lower  # above its diagonal, `lower` is zero
        np.fill_diagonal(whole, lower.diagonal())
        return whole


class _Descent:
    def __init__(
        self, search: Search, network: Network, over: RowStream | None, tolerance: float
    ) -> None:
        self.search, self.start, self.tolerance = search, network, tolerance
        self.prior = Prior(network)
        in_memory = partial(search.engine.loss_function, rows=search.rows)
        self.loss_at = over.loss_function(network) if over else in_memory(network)
        self.theta = network.vector().astype(float)
        self.deviance, self.value, self.gradient = self._evaluate(self.theta)
        self.damping = START_DAMPING

    def state(self, gram: Array | None) -> PenalizedFit:
        search, network = self.search, self.start.with_vector(self.theta)
        if gram is None:
            gram = search.engine.normal_equations(network, search.sketch)[:-1, :-1]
        return PenalizedFit(
            network,
            deviance=self.deviance,
            objective=self.value,
            gradient=self.gradient,
            gram=gram,
            precision=search.precision(self.deviance),
            ridge=self.prior.ridge(self.theta),
        )

    def _evaluate(self, theta: Array) -> tuple[float, float, Array]:
        deviance, slope = self.loss_at(theta)
        if not np.isfinite(deviance):
            return np.inf, np.inf, slope
        gradient = self.search.precision(deviance) / 2 * slope + self.prior.ridge(theta) * theta
        return deviance, self.search.misfit(deviance) + self.prior.value(theta), gradient

    def _try(self, step: Array) -> Array | None:
        """Take the step if it helps, and return the change in the gradient."""
        deviance, value, gradient = self._evaluate(self.theta + step)
        if not value < self.value:
            return None
        change = gradient - self.gradient
        self.theta = self.theta + step
        self.deviance, self.value, self.gradient = deviance, value, gradient
        return change

    def run_round(self, here: PenalizedFit) -> None:
        """Take one damped Gauss-Newton step, and then quasi-Newton steps."""
        while True:
            factor = here.factor(self.damping)
            step = _direction(factor, self.gradient, [])
            expected = -float(step @ self.gradient)
            if (change := self._try(step)) is not None:
                break
            if expected < self.tolerance / 100 or self.damping > MAX_DAMPING:
                return
            self.damping *= 8
        if here.objective - self.value > 0.5 * expected:
            self.damping = max(self.damping / 4, MIN_DAMPING)
        memory: Memory = []
        for _ in range(QUASI_NEWTON_STEPS):
            if (product := float(step @ change)) > 0:
                memory.append((step, change, product))
            step, before = _direction(factor, self.gradient, memory), self.value
            if (change := self._try(step)) is None:
                step = step / 4
                change = self._try(step)
            if change is None or before - self.value < self.tolerance / QUASI_NEWTON_STEPS:
                return


def _direction(factor: Array, gradient: Array, memory: Memory) -> Array:
    return direction(
        lambda moments: lapack.dpotrs(factor, moments, lower=True)[0], gradient, memory
    )


def refit(
    search: Search,
    network: Network,
    rounds: int,
    *,
    gram: Array | None = None,
    goal: float | None = None,
    over: RowStream | None = None,
    tolerance: float = TOLERANCE,
) -> PenalizedFit:
    """Lower the objective for at most `rounds` rounds, the first with `gram` if that is given.

    With a `goal`, stop on reaching it, or when the rounds left cannot at the present pace.
    With `over`, the loss is that of a stream, and the search's own rows only precondition.
    """
    tolerance = max(tolerance, LEAST_SHARE * search.n)
    descent = _Descent(search, network, over, tolerance)
    for left in reversed(range(rounds)):
        here = descent.state(gram)
        descent.run_round(here)
        gram, gain = None, here.objective - descent.value
        if gain < tolerance or (goal is not None and not 0 < descent.value - goal < gain * left):
            break
    return descent.state(here.gram if rounds else gram)
