"""Composes the steps of the basis search."""

import math
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np

from prada_fast.engine import DeviceRows
from prada_fast.losses import NOISE_FLOOR
from prada_fast.network import Array
from prada_fast.training.auto.basis.cancelling import least_cancelling
from prada_fast.training.auto.basis.compression import Compressed, compress
from prada_fast.training.auto.basis.design import Design
from prada_fast.training.auto.basis.readout import Readout
from prada_fast.training.auto.basis.regression import Regression
from prada_fast.training.auto.basis.selection import Selection
from prada_fast.training.auto.criterion import Search
from prada_fast.training.problem import Problem

MIN_ROWS, MAX_ROWS = 60, 40_000
MAX_JUDGED = 20_000
PATIENCE = 3  # rounds that the user's validation rows may fail to confirm
LUCK = 8.0  # a gain under this, plus that of the best of the features, may be noise
CHOICE_OPTIMISM = 3.0  # of each block that was chosen and given a prior, in units of 1 / rows


@dataclass(frozen=True, eq=False)
class BasisFit:
    readout: Readout
    rows: Array  # which of the problem's it was fitted to
    shifts: Array  # how far each of those pulls its own prediction
    optimism: float  # of the training error's log


def search_basis(problem: Problem, max_order: int, sparsity: float) -> BasisFit | None:
    """Return None if there are too few rows, or nothing to tell from noise."""
    if len(problem.rows) < MIN_ROWS:
        return None
    engine, chosen = problem.engine, in_fixed_order(problem.rows)[:MAX_ROWS]
    rows, judged = engine.take(problem.rows, chosen), problem.validation
    if judged is not None:
        judged = engine.take(judged, in_fixed_order(judged)[:MAX_JUDGED])
    with ThreadPoolExecutor(engine.threads) as pool:
        design = Design(rows, judged, problem.layout, pool)
        fit = Regression(design, Search.of(problem, rows).n)
        _select(problem, Selection(fit, max_order, sparsity))
        if not fit.members:
            return None
        leverages = fit.leverages()
        fit.limit_influence(leverages)
        shifts, y = fit.residuals * leverages / (1 - leverages), design.y[: design.n]
        residuals = y - fit.fitted[: design.n]
        constant, fitted, left_out = (
            math.log(np.mean(values**2, dtype=float) + NOISE_FLOOR)
            for values in (y, residuals, residuals + shifts)
        )
        if fit.effective_rows * (constant - left_out) < LUCK + 2 * math.log(len(design.x)):
            return None
        optimism = left_out - fitted + CHOICE_OPTIMISM * len(fit.members) / fit.effective_rows
        charged = least_cancelling(fit)
        found: Compressed = compress(fit, charged.weights)
        drawn_in = float(np.mean((fit.target - y) * design.root[: design.n], dtype=float))
        del fit  # its columns are most of the memory in use
        readout = Readout.of(
            design, found, charged.charge, float(rows.mean(rows.target)) + drawn_in
        )
    return BasisFit(readout, chosen, shifts / design.root[: design.n], optimism)


def _select(problem: Problem, selection: Selection) -> None:
    """With validation rows, go back to the round that predicted them best."""
    fit, n = selection.fit, selection.fit.design.n
    best, members, patience = math.inf, fit.copy_of_members(), PATIENCE

    def after_round() -> bool:
        nonlocal best, members, patience
        problem.progress.advance(1, f"{len(fit.term_spans())} terms")
        if problem.validation is None:
            return True
        patience -= 1
        if (error := float(np.mean((fit.design.y - fit.fitted)[n:] ** 2))) < best:
            best, members, patience = error, fit.copy_of_members(), PATIENCE
        return patience > 0

    selection.run(after_round)
    if problem.validation is not None:
        fit.members = members
        fit.refit()


def in_fixed_order(rows: DeviceRows) -> Array:
    """Return an order that looks random but follows from the rows' values alone."""
    hashes = np.zeros(len(rows), np.uint64)
    for column in (*rows.x.T, rows.target, *([] if rows.weight is None else [rows.weight])):
        hashes = _scrambled(hashes + column.view(np.uint32))
    order = np.argsort(hashes, kind="stable")
    hashes = hashes[order]
    # Equal rows must not stay together, or the first so many would be no fair sample.
    repeats = np.arange(len(order)) - np.searchsorted(hashes, hashes)
    return order[np.argsort(_scrambled(hashes + repeats.astype(np.uint64)), kind="stable")]


def _scrambled(values: Array) -> Array:
    values = (values ^ values >> np.uint64(29)) * np.uint64(0x9E3779B97F4A7C15)
    return (values ^ values >> np.uint64(32)) * np.uint64(0x9E3779B97F4A7C15)
