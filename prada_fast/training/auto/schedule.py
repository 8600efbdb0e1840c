"""Composes the steps of the auto schedule."""

from dataclasses import replace
from functools import partial

import numpy as np
from sklearn.base import BaseEstimator

from prada_fast.network import Network
from prada_fast.training.auto.all_rows import refit_on_stream, sharpen
from prada_fast.training.auto.criterion import DIFFUSE, Regime, Search
from prada_fast.training.auto.grow import grow
from prada_fast.training.auto.judge import Entry, Judge
from prada_fast.training.auto.path import lasso_path
from prada_fast.training.auto.refit import refit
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
        layout = problem.layout
        train, held = problem.split(HELD_SHARE, most_rows=SEARCH_ROWS)
        order = AUTO_ORDER if isinstance(problem.max_order, str) else problem.max_order
        order = order or layout.n_features
        fit = Fit(Network.constant(layout.n_columns, 0.0))
        on_train = replace(problem, rows=train)
        (small, large), fit.history = problem.journal.step(
            "path", lambda: (lasso_path(on_train, held, order, fit), fit.history)
        )

        search = replace(Search.of(problem, train), sparsity=self.sparsity)
        judge = Judge(search, held, held_decides=problem.validation is not None)
        rounds = Rounds(judge, order, problem.rng, partial(_report, problem, fit), problem.journal)
        with problem.progress.stage("grow and prune", None):
            regime, top = rounds.best(small, large)
            entries = _walk_down(rounds, regime, top, problem.max_components)
        chosen = _choose(judge, entries, problem)
        with problem.progress.stage("final refit", None):
            fit.network, mse = _final_network(problem, rounds, regime, chosen)
            fit.record("final", 1, mse)
            fit.alternatives = _alternatives(problem, regime, entries, chosen, fit.network)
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


def _final_network(
    problem: Problem, rounds: Rounds, regime: Regime, chosen: Entry
) -> tuple[Network, float]:
    """Fit the chosen network to all the rows. Return it with its MSE."""
    network, stream = chosen.fitted.network, problem.all_rows
    if stream.n_rows > SEARCH_ROWS / (1 - HELD_SHARE) or stream.cluster.size > 1:
        network, mse = refit_on_stream(problem, regime, sharpen(problem, rounds, regime, network))
        return network.compact(), mse
    search = replace(Search.of(problem, problem.rows), regime=regime)
    fitted = refit(search, network, FINAL_ROUNDS, gram=chosen.fitted.gram)
    if (
        regime is DIFFUSE
        and problem.validation is None
        and 1 < network.n_parameters < MOST_PARAMETERS
    ):
        # Let the rows that were held out shape the components too, without adding any.
        components = search.layout.components(network)
        if grown := grow(search, fitted.network, rounds.max_order, problem.rng, components):
            fitted = refit(search, grown, FINAL_ROUNDS)
    return fitted.network.compact(), fitted.mse


def _alternatives(
    problem: Problem, regime: Regime, entries: list[Entry], chosen: Entry, final: Network
) -> list[Alternative]:
    """Give the other sizes one quick refit with the held-out rows."""
    rows = problem.rows
    if len(rows) > 2 * SEARCH_ROWS:
        rows = problem.engine.take(rows, np.arange(2 * SEARCH_ROWS))
    search, size = (
        replace(Search.of(problem, rows), regime=regime),
        len(problem.layout.components(final)),
    )
    found = [Alternative(final, chosen.training_mse, chosen.held_mse)]
    for entry in entries:
        if entry is not chosen and entry.n_components != size:
            fitted = refit(search, entry.fitted.network, 1, gram=entry.fitted.gram)
            found.append(Alternative(fitted.network.compact(), entry.training_mse, entry.held_mse))
    return sorted(found, key=lambda other: -len(problem.layout.components(other.network)))
