"""Takes the basis search's fit to all the rows, and down through smaller sizes."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from prada_fast.data.limits import MAX_WEIGHTS
from prada_fast.engine import DeviceRows
from prada_fast.network import Array, Network
from prada_fast.training.auto.basis.readout import Readout
from prada_fast.training.auto.basis.refitting import Refitter
from prada_fast.training.auto.basis.sampling import informative_rows
from prada_fast.training.auto.basis.search import BasisFit
from prada_fast.training.auto.criterion import Search
from prada_fast.training.problem import Problem, Submodel, WarmStart
from prada_fast.training.sharing import with_shared_units

KEPT_WEIGHTS = MAX_WEIGHTS // 2  # in all the sizes, whose input weights are dense
SIZE_ROWS = 6000  # the smaller models imitate the whole one, and that takes few rows
CENTRING_ROWS = 1_000_000

Size = list[Submodel]  # one for each output


class BasisResult:
    def __init__(
        self, problem: Problem, basis: BasisFit, train: DeviceRows, held: DeviceRows
    ) -> None:
        self._problem, self._basis, self._train, self._held = problem, basis, train, held
        self.warm_start = WarmStart(problem.layout, blocks=basis.blocks)

    def _refitter(self, readouts: Sequence[Readout], rows: DeviceRows) -> Refitter:
        engine = self._problem.engine
        scores = engine.scores([readout.network for readout in readouts], rows)
        engine = engine.with_loss(engine.loss.smoothed(rows.target, scores))
        return Refitter(engine, engine.reloaded(rows))

    def _sizes(self, readouts: list[Readout]) -> Iterator[Size]:
        problem, layout, engine = self._problem, self._problem.layout, self._problem.engine
        if engine.loss.is_least_squares:
            yield from ([size] for size in readouts[0].sizes(layout, problem.max_components))
            return
        rows = self._basis.sample.of(engine, problem.rows)
        rows = informative_rows(engine, rows, SIZE_ROWS, may_grow=False).of(engine, rows)
        refitter = self._refitter(readouts, rows)
        for size in refitter.sizes(readouts, layout, problem.max_components, self._basis.stake):
            yield [r.submodel(r.weights, r.places(layout), layout) for r in size]

    def _is_allowed(self, size: Size) -> bool:
        limit, layout = self._problem.max_components, self._problem.layout
        return (
            limit is None
            or len({c for own in size for c in layout.components(own.network)}) <= limit
        )

    def allowed(self) -> Size:
        """Return the largest that `max_components` allows, before any refit."""
        return next(filter(self._is_allowed, self._sizes(self._basis.readouts)))

    def share_of(self, networks: Sequence[Network]) -> float:
        """Return how much of the whole fit they hold."""
        whole = sum(readout.units.n_parameters for readout in self._basis.readouts)
        return sum(network.n_parameters for network in networks) / whole

    def _shifts(self, share: float, count: int) -> Array:
        """Return how far the problem's first rows pull their own scores."""
        shifts, places = np.zeros((len(self._basis.readouts), count)), self._basis.sample.places
        shifts[:, places[places < count]] = share * self._basis.shifts[:, places < count]
        return shifts

    def held_deviances(self, networks: Sequence[Network]) -> Array:
        """The fit has seen our own held-out rows, so each is predicted as if left out."""
        engine, held = self._problem.engine, self._held
        scores = engine.scores(networks, held)
        if self._problem.validation is None:
            scores = scores - self._shifts(self.share_of(networks), len(held))
        return engine.loss.deviance(held.target, scores).ravel()

    def _on_all_rows(self) -> list[Readout]:
        problem, basis, stream = self._problem, self._basis, self._problem.all_rows
        engine, readouts, share = problem.engine, basis.readouts, 1.0
        if stream.n_rows > len(basis.sample.places):
            sample = basis.sample.of(engine, problem.rows)
            if engine.loss.is_least_squares:
                return [readouts[0].on_all_rows(engine, problem.layout, sample, stream)]
            whole = (
                stream.n_rows
                if problem.is_sample
                else Search.on(engine, problem.rows, problem.layout).n
            )
            share, refitter = min(basis.effective_rows / whole, 1), self._refitter(readouts, sample)
            readouts = refitter.on_all_rows(readouts, problem.layout, stream, share, basis.stake)
        return readouts if engine.loss.is_least_squares else self._recentred(readouts, share)

    def _recentred(self, readouts: list[Readout], share: float) -> list[Readout]:
        """Make the totals come out right. A quantile is set as if each row were left out."""
        problem, loss = self._problem, self._problem.engine.loss
        networks = [readout.network for readout in readouts]
        if not loss.has_corner and (problem.is_sample or len(problem.rows) > CENTRING_ROWS):
            shifts = problem.all_rows.intercept_steps(networks)
        else:
            rows = problem.engine.take(
                problem.rows, np.arange(min(len(problem.rows), CENTRING_ROWS))
            )
            scores = problem.engine.scores(networks, rows)
            scores -= self._shifts(share * loss.has_corner, len(rows))
            shifts = loss.best_shift(rows.target, scores, rows.weight)
        return [replace(r, mean=r.mean + shift) for r, shift in zip(readouts, shifts, strict=True)]

    def finish(self) -> tuple[list[Size], Size]:
        """Return every size, largest first, and the chosen one. On a very wide table, leave out a
        size that would take half of the room that is left."""
        room, sizes, chosen = KEPT_WEIGHTS, [], None
        for size in self._sizes(self._on_all_rows()):
            networks = [own.network for own in size]
            errors = {
                "training_deviance": self._problem.engine.deviance(networks, self._train),
                "held_deviance": float(self._held.mean(self.held_deviances(networks))),
            }
            size = with_shared_units([own._replace(**errors) for own in size], self._problem.layout)  # type: ignore[arg-type]
            parts = [part.network for part in size[0].main_parts or ()]
            weights = len(size) * sum(network.w1.size for network in (size[0].network, *parts))
            chosen = chosen or (size if self._is_allowed(size) else None)
            if 2 * weights <= max(room, 0) or size is chosen:
                room -= weights
                sizes.append(size)
            if chosen and not self._problem.needs_sizes:
                break
        assert chosen is not None
        return sizes, chosen
