"""Composes the steps of the basis search."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from prada_fast.engine import DeviceRows
from prada_fast.losses import NOISE_FLOOR
from prada_fast.network import Array
from prada_fast.training import budgets, choices
from prada_fast.training.auto.basis.cancelling import least_cancelling
from prada_fast.training.auto.basis.compression import compress
from prada_fast.training.auto.basis.design import Design
from prada_fast.training.auto.basis.design_effects import self_influence
from prada_fast.training.auto.basis.readout import Readout
from prada_fast.training.auto.basis.regression import Regression, Scores
from prada_fast.training.auto.basis.sampling import Sample, in_fixed_order, informative_rows
from prada_fast.training.auto.basis.screening import Screen
from prada_fast.training.auto.basis.selection import Selection, select
from prada_fast.training.endings import Ending
from prada_fast.training.problem import ChosenBlock, Problem


@dataclass(frozen=True, eq=False)
class BasisFit:
    readouts: list[Readout]  # one for each output
    sample: Sample  # the problem's rows that it was fitted to
    shifts: Array  # (outputs, rows): how far each of those, with its fold, moves its own score
    blocks: list[list[ChosenBlock]]  # by output
    optimism: float  # of the deviance's log
    reference: float  # the mean deviance that counts as all of the error
    effective_rows: float
    ending: Ending


def search_basis(problem: Problem, max_order: int, sparsity: float) -> BasisFit | None:
    """Return None if there is nothing to tell from noise."""
    engine, judged, loss = problem.engine, problem.validation, problem.engine.loss
    sample, folds = informative_rows(engine, problem.rows, problem.search_rows), list[Array]()
    if problem.folds is not None:
        sample, folds = sample.by_fold(problem.folds)
    rows = sample.of(engine, problem.rows)
    if judged is not None:
        judged = engine.take(judged, in_fixed_order(judged)[: budgets.VALIDATION_ROWS])
    design, n = Design(rows, judged, problem.layout, folds, problem.most_steps), len(rows)
    scores = _constant_scores(problem, [rows] if judged is None else [rows, judged])

    def deviance(shifts: Array | float = 0.0) -> float:
        return float(rows.mean(loss.deviance(scores.y[:n], scores.total[:, :n] - shifts).ravel()))

    def judged_deviance() -> float:
        assert judged is not None
        return float(judged.mean(loss.deviance(scores.y, scores.total).ravel()[n:]))

    constant = deviance()
    fits = [Regression(design, scores, output) for output in range(loss.n_outputs)]
    screen, order = Screen(design), min(max_order, budgets.MAX_ORDER)
    selections = [Selection(fit, screen, order, sparsity) for fit in fits]
    ending = _select(problem, selections, judged_deviance)
    if not (terms := {key.term for fit in fits for key in fit.members}):
        return None
    if not ending.is_cut_short and max(map(len, terms)) == order < max_order:
        ending = Ending(ending.stage, f"it reached the limit of {order} features in a term", True)
    readouts, shifts = zip(*(_finished(fit, sparsity) for fit in fits), strict=True)
    fitted, left_out = deviance(), deviance(np.array(shifts))
    gain = n * (constant - left_out) / np.mean([fit.noise for fit in fits])
    # Leaving a row out does not undo the choice of an interaction among many.
    tries = (math.comb(design.layout.n_features, len(term)) for term in terms if len(term) > 1)
    gain -= sum(2 * math.log(count * choices.ENTRY_LEVELS) for count in tries)
    if gain < choices.NULL_THRESHOLD + 2 * math.log(len(design.x)):
        return None
    blocks = [selection.chosen_blocks() for selection in selections]
    effective_rows = min(fit.effective_rows for fit in fits)
    optimism = math.log((left_out + NOISE_FLOOR) / (fitted + NOISE_FLOOR))
    optimism += choices.CHOICE_OPTIMISM * sum(map(len, blocks)) / effective_rows
    reference = max(fit.reference * fit.noise for fit in fits) / n
    found = list(readouts), sample, np.array(shifts), blocks
    return BasisFit(*found, optimism, reference, effective_rows, ending)


def _constant_scores(problem: Problem, parts: list[DeviceRows]) -> Scores:
    """`parts` are the rows to fit, and any to judge by."""
    loss, rows, y = problem.engine.loss, parts[0], np.concatenate([part.target for part in parts])
    offsets = np.zeros((loss.n_outputs, len(y)))
    if rows.offset is not None:
        offsets += np.concatenate([part.offset for part in parts], axis=-1)
    level = loss.best_shift(rows.target, offsets[:, : len(rows)], rows.weight)
    return Scores(loss, y, offsets, np.zeros_like(offsets) + level[:, None], problem.robust)


def _select(
    problem: Problem, selections: Sequence[Selection], judged_deviance: Callable[[], float]
) -> Ending:
    """With validation rows, go back to the round that predicted them best."""
    fits, best, patience = [selection.fit for selection in selections], math.inf, budgets.PATIENCE
    members = [fit.copy_of_members() for fit in fits]

    def go_on() -> bool:
        nonlocal best, members, patience
        problem.progress.advance(1, f"{len({k.term for f in fits for k in f.members})} terms")
        if problem.validation is None:
            return True
        patience -= 1
        if (deviance := judged_deviance()) < best:
            best, patience = deviance, budgets.PATIENCE
            members = [fit.copy_of_members() for fit in fits]
        return patience > 0

    ending = select(selections, go_on, problem.warm_start and problem.warm_start.blocks)
    for fit, own in zip(fits, members, strict=True) if problem.validation is not None else ():
        with fit.turn():
            fit.restore(own)
    return ending


def _finished(fit: Regression, sparsity: float) -> tuple[Readout, Array]:
    """Also return how far each row moves its own score."""
    with fit.turn():
        if fit.drift > budgets.FINAL_DRIFT:
            fit.reweigh()
        leverages = fit.leverages()
        fit.draw_in_outliers(leverages)
        shifts, charged = self_influence(fit, leverages), least_cancelling(fit)
        found = compress(fit, charged.weights, sparsity)
    fit.release()  # its columns are most of the memory in use
    return Readout.of(fit.design, found, charged.charge, fit.level), shifts
