"""Composes the steps of the basis search."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from prada_fast.engine import DeviceRows
from prada_fast.losses import NOISE_FLOOR
from prada_fast.network import Array
from prada_fast.training.auto.basis.cancelling import least_cancelling
from prada_fast.training.auto.basis.compression import compress
from prada_fast.training.auto.basis.design import Design
from prada_fast.training.auto.basis.readout import Readout
from prada_fast.training.auto.basis.regression import Regression
from prada_fast.training.auto.basis.sampling import Sample, in_fixed_order, informative_rows
from prada_fast.training.auto.basis.screening import Screen
from prada_fast.training.auto.basis.selection import Selection, select
from prada_fast.training.auto.basis.working import Scores, WorkingRegression
from prada_fast.training.auto.criterion import Search
from prada_fast.training.problem import ChosenBlock, Problem

MAX_ROWS, MAX_JUDGED = 40_000, 20_000
PATIENCE = 3  # rounds that the user's validation rows may fail to confirm
LUCK = 8.0  # a gain under this, plus that of the best of the features, may be noise
CHOICE_OPTIMISM = 3.0  # of each block that was chosen and given a prior, in units of 1 / rows
FINAL_DRIFT = 0.05
MATCHED_CURVATURE = 0.1  # of the mean: compression must not neglect the rows that are settled


@dataclass(frozen=True, eq=False)
class BasisFit:
    readouts: list[Readout]  # one for each output
    sample: Sample  # the problem's rows that it was fitted to
    shifts: Array  # (outputs, rows): how far each of those pulls its own score
    blocks: list[list[ChosenBlock]]  # by output
    optimism: float  # of the squared error's log. What follows is for the other losses.
    stake: float = 0.0  # the mean deviance that counts as all of the error
    effective_rows: float = 0.0


def search_basis(problem: Problem, max_order: int, sparsity: float) -> BasisFit | None:
    """Return None if there is nothing to tell from noise."""
    engine, judged = problem.engine, problem.validation
    sample = informative_rows(engine, problem.rows, MAX_ROWS)
    rows = sample.of(engine, problem.rows)
    if judged is not None:
        judged = engine.take(judged, in_fixed_order(judged)[:MAX_JUDGED])
    search = _Search(problem, Design(rows, judged, problem.layout), max_order, sparsity)
    if engine.loss.is_least_squares:
        return search.by_least_squares(sample, rows)
    return search.by_likelihood(sample, [rows] if judged is None else [rows, judged])


@dataclass(frozen=True)
class _Search:
    problem: Problem
    design: Design
    max_order: int
    sparsity: float

    def _is_luck(self, gain: float) -> bool:
        return gain < LUCK + 2 * math.log(len(self.design.x))

    def by_least_squares(self, sample: Sample, rows: DeviceRows) -> BasisFit | None:
        design, n = self.design, self.design.n
        fit = Regression(design, Search.of(self.problem, rows).n)
        blocks = self._select([fit], partial(_judged_squares, fit))
        if not fit.members:
            return None
        leverages = fit.leverages()
        fit.limit_influence(leverages)
        shifts, y = fit.residuals * leverages / (1 - leverages), design.y[:n]
        residuals = y - fit.fitted[:n]
        constant, fitted, left_out = (
            math.log(np.mean(values**2, dtype=float) + NOISE_FLOOR)
            for values in (y, residuals, residuals + shifts)
        )
        if self._is_luck(fit.effective_rows * (constant - left_out)):
            return None
        optimism = left_out - fitted + CHOICE_OPTIMISM * len(fit.members) / fit.effective_rows
        charged = least_cancelling(fit)
        found = compress(fit, charged.weights, self.sparsity)
        drawn_in = float(np.mean((fit.target - y) * design.root[:n], dtype=float))
        del fit  # its columns are most of the memory in use
        readout = Readout.of(
            design, found, charged.charge, float(rows.mean(rows.target)) + drawn_in
        )
        return BasisFit(
            [readout], sample, (shifts / np.maximum(design.root[:n], 1e-18))[None], blocks, optimism
        )

    def by_likelihood(self, sample: Sample, parts: list[DeviceRows]) -> BasisFit | None:
        """`parts` are the rows to fit, and any to judge by."""
        design, n, loss, rows = self.design, self.design.n, self.problem.engine.loss, parts[0]
        y = np.concatenate([part.target for part in parts])
        given = np.zeros((loss.n_outputs, len(y)))
        if rows.offset is not None:
            given += np.concatenate([part.offset for part in parts], axis=-1)
        own = np.zeros_like(given) + loss.best_shift(y[:n], given[:, :n], rows.weight)[:, None]
        scores = Scores(loss, y, given, own, self.problem.inflation(n))

        def deviance(shifts: Array | float = 0.0) -> float:
            return float(rows.mean(loss.deviance(y[:n], scores.total[:, :n] - shifts).ravel()))

        constant = deviance()
        fits = [WorkingRegression(design, scores, output) for output in range(loss.n_outputs)]
        blocks = self._select(
            fits, lambda: float(parts[-1].mean(loss.deviance(y, scores.total).ravel()[n:]))
        )
        readouts, shifts = zip(*(_finished(fit, self.sparsity) for fit in fits), strict=True)
        gain = n * (constant - deviance(np.array(shifts))) / np.mean([fit.noise for fit in fits])
        # Leaving a row out does not undo the choice of an interaction among many.
        terms = {key.term for fit in fits for key in fit.members}
        tries = (math.comb(design.layout.n_features, len(term)) for term in terms if len(term) > 1)
        gain -= sum(2 * math.log(count * fits[0].caution.entry_levels) for count in tries)
        if not terms or self._is_luck(float(gain)):
            return None
        stake = max(fit.stake * fit.noise for fit in fits) / n
        effective_rows = min(fit.effective_rows for fit in fits) * scores.inflation
        return BasisFit(
            list(readouts), sample, np.array(shifts), blocks, 0.0, stake, effective_rows
        )

    def _select(
        self, fits: Sequence[Regression], judged_error: Callable[[], float]
    ) -> list[list[ChosenBlock]]:
        """With validation rows, go back to the round that predicted them best."""
        problem, best, patience = self.problem, math.inf, PATIENCE
        members = [fit.copy_of_members() for fit in fits]

        def go_on() -> bool:
            nonlocal best, members, patience
            problem.progress.advance(1, f"{len({k.term for f in fits for k in f.members})} terms")
            if problem.validation is None:
                return True
            patience -= 1
            if (error := judged_error()) < best:
                best, members, patience = error, [fit.copy_of_members() for fit in fits], PATIENCE
            return patience > 0

        screen, start = Screen(self.design), problem.warm_start and problem.warm_start.blocks
        selections = [Selection(fit, screen, self.max_order, self.sparsity) for fit in fits]
        select(selections, go_on, start)
        for fit, own in zip(fits, members, strict=True) if problem.validation is not None else ():
            with fit.turn():
                fit.restore(own)
        return [selection.chosen_blocks() for selection in selections]


def _judged_squares(fit: Regression) -> float:
    return float(np.mean((fit.design.y - fit.fitted)[fit.design.n :] ** 2))


def _finished(fit: WorkingRegression, sparsity: float) -> tuple[Readout, Array]:
    """Also return how far each row pulls its own score."""
    with fit.turn():
        if fit.drift > FINAL_DRIFT:
            fit.reweigh()
        leverages = fit.leverages()
        root = np.maximum(fit.design.root[: fit.design.n], 1e-18)  # a weight can round to zero
        shifts = fit.residuals * leverages / (1 - leverages) / root
        charged = least_cancelling(fit)
        working = fit.design
        fit.flatten(MATCHED_CURVATURE)
        found = compress(fit, charged.weights, sparsity)
    return Readout.of(working, found, charged.charge, fit.level), shifts
