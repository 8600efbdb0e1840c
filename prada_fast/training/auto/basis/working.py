"""The blocks' fit under any loss: a regression on working residuals, reweighted when it must be."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from prada_fast.data.features.outliers import handful
from prada_fast.losses import NOISE_FLOOR, Loss
from prada_fast.network import Array
from prada_fast.training.auto.basis.caution import FOR_EVENTS
from prada_fast.training.auto.basis.design import Design, WorkingDesign
from prada_fast.training.auto.basis.dictionary import Key
from prada_fast.training.auto.basis.posterior import Elimination
from prada_fast.training.auto.basis.regression import CAPACITY, Member, Regression
from prada_fast.training.descent import Point, descend

# The widest priors' deviations, which keep a separable class's weights finite.
MAX_WEIGHTS, MAX_JOINT_WEIGHT = (6.0, 3.0, 1.5), 0.4  # lines, wide and sharp steps; interactions
POOLED_FREEDOM = 3.0
DRIFT = 0.25  # the share of the curvature that may move between rows before they are reweighted
LEAST_CURVATURE = 1e-3  # over the mean
MAX_REWEIGHTINGS, MAX_EVALUATIONS = 3, 8
TOLERANCE, STAKE_TOLERANCE = 0.2, 1e-4  # a solution may be this much evidence from the best
EXPLAINED = 2.0  # where the features explain little, the stake is this many times that
SURE_WEIGHT = 0.3  # the quadratic model is trusted about smaller weights
OUTLIER_PULL = 4.0  # times the root mean square


@dataclass(eq=False)
class Scores:
    """What the fits of a loss's outputs share. Rows that only judge the fit come last."""

    loss: Loss
    y: Array
    given: Array  # (outputs, rows): the offsets
    own: Array  # likewise: the fits' part
    inflation: float  # of the noise, by correlated errors

    @property
    def total(self) -> Array:
        return self.given + self.own


class WorkingRegression(Regression):
    """The score is `level` plus the centred columns times the weights."""

    caution, has_plain_weights = FOR_EVENTS, False

    def __init__(self, plain: Design, scores: Scores, output: int) -> None:
        self._plain, self._scores, self._output = plain, scores, output
        self._weight = self._full_weight = plain.root[: plain.n].astype(float) ** 2
        self.members, self.noise = {}, 1.0
        self._gram = np.zeros((0, 0))
        self._take_margin()
        self._null = self._deviance()
        if scores.loss.n_outputs == 1:
            self.reweigh()

    @contextmanager
    def turn(self) -> Iterator[None]:
        """The other classes' scores have moved, and only one class's columns are kept at a time."""
        if takes_turns := self._scores.loss.n_outputs > 1:
            self._take_margin()
            self.reweigh()
        yield
        if takes_turns:
            self._columns, self._gram = np.zeros((0, 0), np.float32), np.zeros((0, 0))
            del self.posterior

    def _take_margin(self) -> None:
        scores, n = self._scores, self._plain.n
        self.loss, y, offset = scores.loss.margin(scores.y, scores.total, self._output)
        self._y, self._offset = y[:n], (offset + scores.given[self._output])[:n]

    @property
    def _now(self) -> Array:
        return self._scores.own[self._output, : self._plain.n] + self._offset

    def _deviance(self, scores: Array | None = None) -> float:
        return float(
            self._weight @ self.loss.deviance(self._y, self._now if scores is None else scores)
        )

    def _curvature(self, least: float = LEAST_CURVATURE) -> Array:
        curvature = self.loss.curvature(self._y, self._now)
        if self.loss.has_corner:  # it is an upper bound, so scale it to the true one's sum
            chance = self.loss.gradient(self._y, self._now) + self.loss.kernel.shape
            true = self._weight @ (chance * (1 - chance)) / self.loss.kernel.width
            curvature *= max(true / (self._weight @ curvature), 0.1)
        return np.maximum(curvature, least * np.average(curvature, weights=self._weight))

    @property
    def drift(self) -> float:
        used = self.design.factors[: self._plain.n] ** 2
        return float(self._weight @ np.abs(self._curvature() - used)) / self.design.mass

    def reweigh(self) -> None:
        """Store the members' columns anew, under the present curvature."""
        plain, n = self._plain, self._plain.n
        self.loss = self.loss.smoothed(self._y, self._now)
        self.design: WorkingDesign = self._working_design(LEAST_CURVATURE)
        self.level = (
            float(self.design.root[:n] ** 2 @ (self._now - self._offset)) / self.design.mass
        )
        if not self._gram.size:
            self._columns = np.empty((CAPACITY, len(plain.root)), np.float32)
            self._gram = np.zeros((CAPACITY, CAPACITY))
        for member, span in zip(self.members.values(), self.block_spans().values(), strict=True):
            member.places = span
        self.stored, self.epoch = len(self.places), self.epoch + 1
        self._store(self.members.values(), 0)
        super().refit()

    def flatten(self, least: float) -> None:
        """Give the design a curvature of at least this share of the mean. The fit is then over."""
        self.design = self._working_design(least)

    def _working_design(self, least: float) -> WorkingDesign:
        judged = len(self._plain.root) - self._plain.n
        return WorkingDesign(
            self._plain, np.pad(self._curvature(least), (0, judged), constant_values=1)
        )

    def refit(self, only_added: bool = False) -> None:
        super().refit(only_added)
        for _ in range(1 if self.loss.has_corner else MAX_REWEIGHTINGS):
            if self.drift > DRIFT:
                self.reweigh()

    def restore(self, members: dict[Key, Member]) -> None:
        self.members = members
        self.reweigh()
        self.refit()

    def _own_scores(self, point: Array) -> Array:
        return point[-1] + self.predict(point[:-1]) / np.maximum(self.design.root, 1e-18)

    def _objective(self, point: Array, own: Array) -> float:
        prior = self.posterior.ridge @ point[:-1] ** 2
        return self._deviance(own[: self.design.n] + self._offset) + float(prior)

    def _residuals_at(self, own: Array) -> Array:
        n = self.design.n
        gradient = self._weight * self.loss.gradient(self._y, own[:n] + self._offset)
        return (-gradient / np.maximum(self.design.root[:n], 1e-18)).astype("f")

    def _solve(self) -> None:
        design, n, ridge, places = self.design, self.design.n, self.posterior.ridge, self.places
        seen = {}

        def evaluate(point: Array) -> Point:
            own = seen[point.tobytes()] = self._own_scores(point)
            residuals = self._residuals_at(own)
            by_weight = ridge * point[:-1] - design.shared_product(self.columns, residuals)[places]
            by_level = -np.sum(residuals * design.root[:n], dtype=float)
            return Point(point, self._objective(point, own), np.append(by_weight, by_level))

        def solve(gradient: Array) -> Array:
            return np.append(self.posterior.weights(gradient[:-1]), gradient[-1] / design.mass)

        members = self.members.values()
        weights = [np.zeros(m.block.width) if m.weights is None else m.weights for m in members]
        start = evaluate(np.concatenate([*weights, [self.level]]))
        explained = min(start.value, max(self._null - start.value, 0))
        tolerance = TOLERANCE * self.noise + STAKE_TOLERANCE * explained
        best = descend(evaluate, solve, start, tolerance, MAX_EVALUATIONS)[0]
        self.weights, self.level = best.at[:-1], float(best.at[-1])
        for member, span in zip(members, self.block_spans().values(), strict=True):
            member.weights = self.weights[span]
        self._scores.own[self._output] = own = seen[best.at.tobytes()]
        self.fitted = ((own - self.level) * design.root).astype("f")
        self.residuals = self._residuals_at(own)
        self.target = self.fitted[:n] + self.residuals
        self.pull = self.gram @ self.weights + ridge * self.weights - best.gradient[:-1]
        self._measure()

    def _measure(self) -> None:
        """The noise is the pulls' variance over the curvature, as in a sandwich estimate. That
        allows for overdispersion, and for unequal weights that depend on the target."""
        n, weight = self.design.n, self._weight
        self.freedom = float(self.posterior.freedom.sum())
        squares = weight * self.loss.gradient(self._y, self._now) ** 2 + 1e-300
        spare = max(1 - (1 + self.freedom) / n, 0.05)
        dispersion = (
            self.loss.fixed_dispersion or squares.sum() / self.design.mass / spare + NOISE_FLOOR
        )
        self.variance = dispersion * float(weight @ squares / squares.sum())
        self.noise = self.variance * self._scores.inflation
        self.effective_rows = n * dispersion / self.noise
        self.squares = self.deviance = self._deviance()

    def least_ridge(self, key: Key) -> float:
        widest = MAX_JOINT_WEIGHT if len(key.term) > 1 else MAX_WEIGHTS[min(key.level, 2)]
        return self.noise / widest**2

    @property
    def stake(self) -> float:
        """Most of the deviance of a rare event is there whatever the model, so a share of it
        would be too much to ask of a term."""
        explained = max(self._null - self.deviance, 0)
        return max(min(self.deviance, EXPLAINED * explained) / self.noise, 1.0)

    @property
    def error(self) -> float:
        return self.deviance + self.noise * self.freedom

    @property
    def pulls(self) -> Array:
        return self.residuals * self.design.factors[: self.design.n]

    def gained_since(self, error: float) -> float:
        return (error - self.error) / self.noise / self.stake

    def relative_noise(self) -> Array:
        return self.residuals**2 / np.float32(self.variance)

    def log_error(self, squares: float, freedom: float) -> float:
        rise = (squares - self.squares) / self.noise + 2 * (freedom - self.freedom)
        return math.log(min(self.deviance / self._null, 1) + NOISE_FLOOR) + rise / self.stake

    def checked_rise(self, gaussian: Elimination, places: Array, rise: float) -> float:
        """A term that settles its rows leaves them no curvature, and so looks cheap to remove (the
        Hauck-Donner effect). The loss itself overstates the cost, as nothing is refitted."""
        if np.abs(gaussian.weights[places]).max() < SURE_WEIGHT:
            return rise
        values = []
        for weights in (gaussian.weights, gaussian.weights_without(places)):
            spread_out = np.zeros(self.stored, np.float32)
            spread_out[self._factorised] = weights
            own = self.level + spread_out @ self.columns / np.maximum(self.design.root, 1e-18)
            values.append(self._objective(np.append(weights, 0), own))
        return max(rise, (values[1] - values[0]) / 2)

    def _factorise(self, start: Array | None) -> None:
        self._factorised = self.places  # they stay those of the weights while members are dropped
        super()._factorise(start)

    def update_ridges(self) -> None:
        """MacKay's step, with each block's log variance drawn toward that of the blocks of its
        kind: few degrees of freedom estimate a variance badly."""
        spans = self.block_spans()
        kinds = np.array([2 * key.level + (len(key.term) > 1) for key in spans])
        freedoms = np.maximum([self.posterior.freedom[span].sum() for span in spans.values()], 1e-6)
        squares = np.array([np.sum(self.weights[span] ** 2) + 1e-30 for span in spans.values()])
        logs = np.log(squares / freedoms)
        for (key, member), kind, freedom, own in zip(
            self.members.items(), kinds, freedoms, logs, strict=True
        ):
            alike = kinds == kind
            typical = np.average(logs[alike], weights=np.minimum(freedoms[alike], 1))
            pooled = POOLED_FREEDOM * (1 - 1 / alike.sum())
            wanted = self.noise / math.exp((freedom * own + pooled * typical) / (freedom + pooled))
            member.ridge = min(
                max(wanted, self.least_ridge(key)), 1e3 * float(member.block.sizes[0])
            )

    def covariances(self) -> Array:
        """Under the curvature, the undecided rows count most, and among them any terms cancel."""
        columns = self.columns[self.places]
        columns /= self.design.factors
        return self._plain.gram_of(self._plain.centred(columns)) * (
            self.design.mass / self.design.n
        )

    def _own_residuals(self) -> Array:
        return self.residuals

    def limit_outliers(self) -> None:
        """Weigh down the few rows that pull hardest, so that they cannot pay for a block."""
        if self.loss.link_name != "log":  # the others' pulls are bounded
            return
        n, pulls = self.design.n, np.abs(self.loss.gradient(self._y, self._now))
        others = np.partition(pulls, n - 1 - handful(n))[: n - handful(n)]
        bound = max(others[-1], OUTLIER_PULL * float(np.mean(others**2)) ** 0.5, 1e-30)
        self._weight = self._full_weight * bound / np.maximum(pulls, bound)
