"""Composes the steps of the auto schedule."""

from dataclasses import replace
from functools import partial

import numpy as np
from sklearn.base import BaseEstimator

from prada_fast.network import Network
from prada_fast.training.auto.criterion import DIFFUSE, Regime, Search
from prada_fast.training.auto.grow import grow
from prada_fast.training.auto.judge import Entry, Judge
from prada_fast.training.auto.path import lasso_path
from prada_fast.training.auto.refit import Fitted, refit
from prada_fast.training.auto.rounds import MOST_PARAMETERS, Rounds
from prada_fast.training.auto.tradeoff import smaller_models
from prada_fast.training.blas import one_blas_thread
from prada_fast.training.checks import check_number
from prada_fast.training.problem import Alternative, Fit, Problem

AUTO_ORDER = 3
HELD_SHARE = 0.1
SEARCH_ROWS = 50_000
FINAL_ROUNDS = 6


class AutoSchedule(BaseEstimator):
    """Finds the structure and its size without tuning.

    Parameters
    ----------
    sparsity : float
        Scales what each parameter, feature and component must gain to stay. Larger gives a
        smaller model.
    """

    def __init__(self, sparsity: float = 1.0) -> None:
        self.sparsity = sparsity

    def _check(self) -> None:
        check_number("sparsity", self.sparsity, positive=True)

    @one_blas_thread()
    def _run(self, problem: Problem) -> Fit:
        engine, layout = problem.engine, problem.layout
        train, held = problem.split(HELD_SHARE, most_rows=SEARCH_ROWS)
        order = AUTO_ORDER if isinstance(problem.max_order, str) else problem.max_order
        order = order or layout.n_features
        fit = Fit(Network.constant(layout.n_columns, 0.0))
        small, large = lasso_path(replace(problem, rows=train), held, order, fit)

        search = replace(Search.on(engine, train, layout), sparsity=self.sparsity)
        judge = Judge(search, held, held_decides=problem.validation is not None)
        rounds = Rounds(judge, order, problem.rng, partial(_report, problem, fit))
        with problem.progress.stage("grow and prune", None):
            regime, top = rounds.best(small, large)
            entries = _walk_down(rounds, regime, top, problem.max_components)
        with problem.progress.stage("final refit", len(entries)):
            _refit_on_all_rows(problem, regime, entries, _choose(judge, entries, problem), fit)
        return fit


def _report(problem: Problem, fit: Fit, stage: str, entry: Entry) -> None:
    fit.network = entry.fitted.network
    fit.record(stage, 1, entry.training_mse)
    problem.progress.advance(1, f"{entry.n_components} components, {fit.network.n_units} units")


def _walk_down(rounds: Rounds, regime: Regime, top: Entry, limit: int | None) -> list[Entry]:
    """Return entries from `top` down to a constant."""
    search = replace(rounds.judge.search, regime=regime)
    entries = [top]
    for fitted in smaller_models(search, top.fitted, limit):
        entries.append(rounds.judge.enter(fitted, cut_from=top))
        if limit is not None and entries[-1].n_components <= limit < entries[-2].n_components:
            components = search.layout.components(fitted.network)
            entries[-1] = rounds.within(entries[-1], regime, components)
    return entries


def _choose(judge: Judge, entries: list[Entry], problem: Problem) -> Entry:
    limit = np.inf if problem.max_components is None else problem.max_components
    allowed = [entry for entry in entries if entry.n_components <= limit]
    best = allowed[0]
    for entry in allowed[1:]:
        if judge.compare(entry, best).difference < 0:
            best = entry
    return best


def _refit_on_all_rows(
    problem: Problem, regime: Regime, entries: list[Entry], chosen: Entry, fit: Fit
) -> None:
    search = replace(Search.on(problem.engine, problem.rows, problem.layout), regime=regime)
    for entry in entries:
        rounds = FINAL_ROUNDS if entry is chosen else 1
        fitted = refit(search, entry.fitted.network, rounds, gram=entry.fitted.gram)
        if entry is chosen and regime is DIFFUSE and problem.validation is None:
            fitted = _grow_once(search, fitted, problem)
        network = fitted.network.compact()
        fit.alternatives.append(Alternative(network, entry.training_mse, entry.held_mse))
        if entry is chosen:
            fit.network = network
            fit.record("final", 1, fitted.mse)
        problem.progress.advance(1, "")


def _grow_once(search: Search, fitted: Fitted, problem: Problem) -> Fitted:
    """Let the rows that were held out shape the components too, without adding any."""
    components = search.layout.components(fitted.network)
    if (
        not components
        or fitted.network.n_parameters >= MOST_PARAMETERS
        or len(search.rows) > SEARCH_ROWS
    ):
        return fitted
    grown = grow(search, fitted.network, AUTO_ORDER, problem.rng, components)
    return fitted if grown is None else refit(search, grown, FINAL_ROUNDS)
