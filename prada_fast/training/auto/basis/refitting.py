"""Refits the output weights of fixed units, under any loss and for all its outputs at once."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np

from prada_fast.data.features.layout import FeatureSet, Layout
from prada_fast.engine import DeviceRows, Engine
from prada_fast.engine.stream import RowStream
from prada_fast.network import Array, Network
from prada_fast.training import budgets
from prada_fast.training.auto.basis.posterior import Elimination, Posterior
from prada_fast.training.auto.basis.readout import Readout, centred_products
from prada_fast.training.descent import Point, descend
from prada_fast.training.limits import next_size
from prada_fast.training.linalg import submatrix

# From the outputs' networks to the mean deviance and its gradients.
Oracle = Callable[[Sequence[Network]], tuple[float, list[Array]]]


@dataclass(frozen=True, eq=False)
class Output:
    """A readout with its prior, which adds 2 slope'd + d'stiffness d to the mean deviance for a
    change d from `centre`. The intercept comes last in `centre` and `slope`."""

    readout: Readout
    centre: Array
    slope: Array
    stiffness: Array
    mass: float = 1.0  # the mean of the working weights

    @classmethod
    def about(cls, readout: Readout, centre: Array | None = None) -> Self:
        centre = _point(readout) if centre is None else centre
        return cls(readout, centre, np.zeros(len(centre)), np.diag(readout.ridge / readout.n))

    def at(self, point: Array) -> Self:
        mean = float(point[-1] + self.readout.means @ point[:-1])
        return replace(self, readout=replace(self.readout, weights=point[:-1], mean=mean))

    def without(self, places: Array) -> Self:
        centre, slope = (np.delete(values, places) for values in (self.centre, self.slope))
        stiffness = submatrix(self.stiffness, np.delete(np.arange(len(self.stiffness)), places))
        return type(self)(self.readout.without(places), centre, slope, stiffness, self.mass)

    def posterior(self) -> Posterior:
        """In units of the mean deviance."""
        return Posterior.of(self.readout.gram / self.readout.n + self.stiffness, np.zeros(1))


def _point(readout: Readout) -> Array:
    return np.append(readout.weights, readout.intercept)


def _half_gradient(readout: Readout, of_network: Array) -> Array:
    own = of_network[-len(readout.weights) - 1 :] / 2
    return np.append(own[:-1] - own[:-1] @ readout.offsets, own[-1])


class _Objective:
    def __init__(self, outputs: list[Output], oracle: Oracle) -> None:
        self._outputs, self._oracle = outputs, oracle
        self._ends = np.cumsum([len(output.centre) for output in outputs])[:-1]

    def outputs_at(self, point: Array) -> list[Output]:
        return [
            o.at(own) for o, own in zip(self._outputs, np.split(point, self._ends), strict=True)
        ]

    def start(self) -> Point:
        return self.evaluate(np.concatenate([_point(output.readout) for output in self._outputs]))

    def evaluate(self, point: Array) -> Point:
        outputs, parts = self.outputs_at(point), []
        value, gradients = self._oracle([output.readout.network for output in outputs])
        for output, gradient in zip(outputs, gradients, strict=True):
            change = _point(output.readout) - output.centre
            spring = np.append(output.stiffness @ change[:-1], 0)
            value += float((2 * output.slope + spring) @ change)
            parts.append(_half_gradient(output.readout, gradient) + output.slope + spring)
        return Point(point, value, np.concatenate(parts))

    def lowered(self, tolerance: float, evaluations: int) -> tuple[list[Output], bool]:
        posteriors = [output.posterior() for output in self._outputs]

        def solve(gradient: Array) -> Array:
            steps: list[Array] = []
            for output, posterior, own in zip(
                self._outputs, posteriors, np.split(gradient, self._ends), strict=True
            ):
                means = output.readout.means
                step = posterior.weights(own[:-1] - means * own[-1])
                steps += [step, own[-1:] / output.mass - means @ step]
            return np.concatenate(steps)

        best, is_done = descend(self.evaluate, solve, self.start(), tolerance, evaluations)
        return self.outputs_at(best.at), is_done


@dataclass(frozen=True)
class Refitter:
    engine: Engine
    rows: DeviceRows  # with weights of mean 1

    @property
    def _oracle(self) -> Oracle:
        return partial(self.engine.deviance_and_gradients, rows=self.rows)

    def reweighted(self, outputs: list[Output]) -> list[Output]:
        """Take the readouts' products anew, under the curvature where they now are."""
        rows, found = self.rows, []
        scores = self.engine.scores([output.readout.network for output in outputs], rows)
        for output, curvature in zip(
            outputs, self.engine.loss.curvature(rows.target, scores), strict=True
        ):
            weight = np.maximum(curvature, budgets.LEAST_CURVATURE * rows.mean(curvature))
            weight *= (1 if rows.weight is None else rows.weight) / len(rows)
            old, mass = output.readout, float(weight.sum())
            root = np.sqrt(weight / mass).astype("f")
            means, gram = centred_products(old.units, old.offsets, rows.x.T, root, 1.0)
            mean = old.intercept + float(means @ old.weights)
            readout = replace(old, means=means, gram=gram * mass * old.n, mean=mean)
            found.append(replace(output, readout=readout, mass=mass))
        return found

    def fitted(self, outputs: list[Output], tolerance: float) -> list[Output]:
        for _ in range(budgets.REWEIGHTINGS):
            objective = _Objective(self.reweighted(outputs), self._oracle)
            outputs, is_done = objective.lowered(tolerance, budgets.EVALUATIONS)
            if is_done:
                break
        return outputs

    def held(self, readouts: Sequence[Readout]) -> list[Output]:
        """Return them with the prior's gradient that keeps them where they are on these rows."""
        gradients = self._oracle([readout.network for readout in readouts])[1]
        pairs = zip(readouts, gradients, strict=True)
        outputs = [replace(Output.about(r), slope=-_half_gradient(r, own)) for r, own in pairs]
        return outputs if self.engine.loss.has_constant_curvature else self.reweighted(outputs)

    def on_all_rows(
        self,
        readouts: Sequence[Readout],
        layout: Layout,
        stream: RowStream,
        share: float,
        reference: float,
    ) -> tuple[list[Readout], bool]:
        """These rows are that `share` of all, so the prior weighs that much less, except against
        noise that the other rows share with them. Also say whether the fit converged."""
        outputs = []
        for output in self.held(readouts):
            readout = output.readout
            shares = 1 - (1 - share) / readout.design_effects
            slope = np.append(shares * (output.slope[:-1] - output.slope[-1] * readout.means), 0)
            stiffness = shares * output.stiffness + readout.charge_matrix(layout) / readout.n
            outputs.append(replace(output, slope=slope, stiffness=stiffness))
        oracle = stream.seen_with(loss=self.engine.loss).deviance_and_gradients
        tolerance = budgets.PASS_TOLERANCE * reference
        outputs, is_done = _Objective(outputs, oracle).lowered(tolerance, budgets.PASSES)
        return [output.readout for output in outputs], is_done

    def smaller(
        self, readouts: Sequence[Readout], layout: Layout, visit: int | None, reference: float
    ) -> Iterator[list[Readout]]:
        """Yield ever smaller models, down to a constant. Each drops the terms
        that the others can best stand in for, and is fitted to imitate the whole."""
        outputs = self.held(readouts)
        walk = _Walk(outputs, layout)
        while count := len(walk.left):
            adjusted = walk.without_weakest(count - next_size(count, visit))
            if not self.engine.loss.has_constant_curvature:
                both = adjusted, walk.without_gone(outputs)
                outputs = min(both, key=lambda own: _Objective(own, self._oracle).start().value)
                adjusted = outputs = self.fitted(outputs, budgets.SIZE_TOLERANCE * reference)
                walk = _Walk(outputs, layout)
            yield [output.readout for output in adjusted]


class _Walk:
    """Drops terms from one quadratic model of the outputs."""

    def __init__(self, outputs: list[Output], layout: Layout) -> None:
        self._outputs, self._gone = outputs, [np.zeros(0, int)] * len(outputs)
        self._places = [output.readout.places(layout) for output in outputs]
        self._gaussians = [Elimination(o.posterior().root, o.readout.weights) for o in outputs]
        self.left = sorted({term for own in self._places for term in own})

    def without_weakest(self, count: int) -> list[Output]:
        """Return the others' weights as the quadratic model adjusts them."""
        pairs, left = list(zip(self._gaussians, self._places, strict=True)), self.left

        def cost(term: FeatureSet) -> float:
            return sum(gaussian.cost(own[term])[0] for gaussian, own in pairs if term in own)

        for _ in range(count):
            needed = {(feature,) for term in left if len(term) > 1 for feature in term}
            left.remove(weakest := min((term for term in left if term not in needed), key=cost))
            for output, (gaussian, own) in enumerate(pairs):
                if weakest in own:
                    gaussian.remove(own[weakest])
                    self._gone[output] = np.append(self._gone[output], own[weakest])
        moved = zip(self._outputs, self._gaussians, strict=True)
        return self.without_gone(
            [replace(o, readout=replace(o.readout, weights=g.weights.copy())) for o, g in moved]
        )

    def without_gone(self, outputs: list[Output]) -> list[Output]:
        return [o.without(own) for o, own in zip(outputs, self._gone, strict=True)]
