"""All the rows, shuffled once, with the proposal's scores as their offsets."""

from collections.abc import Sequence
from functools import partial
from itertools import chain

import numpy as np

from prada_fast.data.streaming.store import EncodedRows
from prada_fast.engine import DeviceRows, Engine
from prada_fast.engine.bundles import CACHED_LEVELS, RUN, Bundle, PackedBundles
from prada_fast.engine.cells import FOLDS
from prada_fast.engine.shares import HELD, Share, Shares, base_scores
from prada_fast.network import Array, Network
from prada_fast.training import budgets, choices
from prada_fast.training.auto.basis.regression import drawing_in_bound, surprises
from prada_fast.training.auto.growth.inputs import Inputs
from prada_fast.training.problem import Problem


def _scored(
    engine: Engine,
    rows: DeviceRows,
    chunk: EncodedRows,
    networks: Sequence[Network],
    inputs: Inputs,
    bound: float,
) -> EncodedRows:
    """A target is moved toward its mean until its gradient is within the bound."""
    scores, y = engine.scores(networks, rows).astype(np.float32), rows.target
    if bound < np.inf:
        kept = bound / np.maximum(_gradient_sizes(engine, rows, scores), bound)
        y = (y + (1 - kept) * (engine.loss.inverse_link(scores[0]) - y)).astype(np.float32)
    return EncodedRows(inputs.narrowed(rows.x, chunk.fold), y, rows.weight, offset=scores.T)


def _gradient_sizes(engine: Engine, rows: DeviceRows, scores: Array) -> Array:
    return surprises(engine.loss, rows.target, scores[0], rows.weight)


def _outlier_bound(problem: Problem, networks: Sequence[Network]) -> float:
    """As in the search, a handful of gross errors must not pass for the noise's size. Among more
    rows than a sample holds, a handful are of no account."""
    engine, rows = problem.engine, problem.rows
    is_bounded = engine.loss.has_corner or engine.loss.is_for_classes
    if problem.is_sample or is_bounded or not problem.robust:
        return np.inf
    return drawing_in_bound(_gradient_sizes(engine, rows, engine.scores(networks, rows)))


def in_runs(column: int, levels: int, chunk: EncodedRows, rng: np.random.Generator) -> Array:
    """At random, but a large category's levels come in runs: a run misses the cache only once
    for each table. Neighbouring runs interleave, or a row would wait for the one before."""
    order = rng.permutation(len(chunk.y))
    if levels < CACHED_LEVELS:
        return order
    codes = chunk.x[order, column].astype(np.min_scalar_type(levels))
    whole = len(order) // RUN**2 * RUN**2
    runs = order[np.argsort(codes[:whole], kind="stable")].reshape(-1, RUN)
    strips = runs[rng.permutation(len(runs))].reshape(-1, RUN, RUN).transpose(0, 2, 1)
    return np.append(strips, order[whole:])


class WorkingRows:
    """The folds under `first_fold` are held out, unless the user gave rows to judge by."""

    def __init__(self, problem: Problem, networks: Sequence[Network], inputs: Inputs) -> None:
        stream, features = problem.all_rows, inputs.of_feature.values()
        widest = max(features, key=lambda own: own.levels)
        how = networks, inputs, _outlier_bound(problem, networks)
        order = partial(in_runs, widest.code_at, widest.levels)
        self.shares = shares = Shares(stream, order, _scored, *how)
        self.sample = EncodedRows.joined([*chain(*shares.each(Share.sample))])
        self.first_fold = choices.HELD_FOLDS
        if (given := problem.validation) is not None:
            self.first_fold, folds = 0, np.arange(len(given)) * choices.HELD_FOLDS // len(given)
            chunk = EncodedRows(given.x, given.target, fold=folds)
            self.held = _scored(problem.engine, given, chunk, *how)
        else:
            parts = shares.each(Share.held_out, self.first_fold, budgets.HELD_ROWS)
            self.held = EncodedRows.joined(parts)
        self.n_rows, self.n_trained = stream.n_rows, stream.n_rows * (1 - self.first_fold / FOLDS)
        self._loss = problem.engine.loss.smoothed(self.sample.y, base_scores(self.sample))
        hidden = [(own.feature, own.code_at) for own in features if own.code >= 0]
        shares.each(Share.prepare, self._loss, hidden, budgets.KEPT_CELLS)
        shares.own.held, self.n_outputs = self.held, self._loss.n_outputs
        self.engine = shares.own.engine  # with the loss of one output

    def held_deviance(self) -> float:
        """Return the proposal's, summed."""
        deviances = self._loss.deviance(self.held.y, base_scores(self.held).astype(float))
        return float(np.sum(deviances * (1 if self.held.weight is None else self.held.weight)))

    def held_rows(self, output: int) -> DeviceRows:
        return self.shares.own.rows(HELD, output)

    def publish(self, output: int, bundles: Sequence[Bundle]) -> None:
        """Let the other outputs know what this one has grown."""
        if self.n_outputs > 1:
            self.shares.each(Share.publish, output, PackedBundles.of(bundles))
