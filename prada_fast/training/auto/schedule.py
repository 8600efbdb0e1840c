"""Composes the steps of the auto schedule."""

from dataclasses import replace
from functools import partial

import numpy as np
from sklearn.base import BaseEstimator

from prada_fast.network import Network
from prada_fast.training.auto.all_rows import refit_on_stream, sharpen
from prada_fast.training.auto.comparison import ModelComparison, ScoredFit
from prada_fast.training.auto.criterion import DIFFUSE, Regularizer, Search
from prada_fast.training.auto.grow import grow
from prada_fast.training.auto.path import lasso_path
from prada_fast.training.auto.refit import refit
from prada_fast.training.auto.rounds import MAX_PARAMETERS, Rounds
from prada_fast.training.auto.tradeoff import smaller_models
from prada_fast.training.blas import one_blas_thread
from prada_fast.training.checks import check_number
from prada_fast.training.problem import FitResult, Problem, Submodel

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

    def check(self) -> None:
        check_number("sparsity", self.sparsity, positive=True)

    @one_blas_thread()
    def run(self, problem: Problem) -> FitResult:
        layout = problem.layout
        train, held = problem.split(HELD_SHARE, most_rows=SEARCH_ROWS)
        order = AUTO_ORDER if isinstance(problem.max_order, str) else problem.max_order
        order = order or layout.n_features
        fit = FitResult(Network.constant(layout.n_columns, 0.0))
        on_train = replace(problem, rows=train)
        (small, large), fit.history = problem.checkpoint.step(
            "path", lambda: (lasso_path(on_train, held, order, fit), fit.history)
        )

        search = replace(Search.of(problem, train), sparsity=self.sparsity)
        comparison = ModelComparison(search, held, held_decides=problem.validation is not None)
        rounds = Rounds(
            comparison, order, problem.rng, partial(_report, problem, fit), problem.checkpoint
        )
        with problem.progress.stage("grow and prune", None):
            regularizer, top = rounds.best(small, large)
            entries = _walk_down(rounds, regularizer, top, problem.max_components)
        chosen = _choose(comparison, entries, problem)
        with problem.progress.stage("final refit", None):
            fit.network, deviance = _final_network(problem, rounds, regularizer, chosen)
            fit.record("final", 1, deviance)
            fit.submodels = _submodels(problem, regularizer, entries, chosen, fit.network)
        return fit


def _report(problem: Problem, fit: FitResult, stage: str, entry: ScoredFit) -> None:
    fit.network = entry.fitted.network
    fit.record(stage, 1, entry.training_deviance)
    problem.progress.advance(1, f"{entry.n_components} components, {fit.network.n_units} units")


def _walk_down(
    rounds: Rounds, regularizer: Regularizer, top: ScoredFit, limit: int | None
) -> list[ScoredFit]:
    """Return entries from `top` down to a constant."""
    search = replace(rounds.comparison.search, regularizer=regularizer)
    entries = [top]
    for fitted in smaller_models(search, top.fitted, limit):
        entries.append(rounds.comparison.score(fitted, cut_from=top))
        if limit is not None and entries[-1].n_components <= limit < entries[-2].n_components:
            components = search.layout.components(fitted.network)
            entries[-1] = rounds.within(entries[-1], regularizer, components)
    return entries


def _choose(comparison: ModelComparison, entries: list[ScoredFit], problem: Problem) -> ScoredFit:
    limit = np.inf if problem.max_components is None else problem.max_components
    allowed = [entry for entry in entries if entry.n_components <= limit]
    best = allowed[0]
    for entry in allowed[1:]:
        if comparison.compare(entry, best).difference < 0:
            best = entry
    return best


def _final_network(
    problem: Problem, rounds: Rounds, regularizer: Regularizer, chosen: ScoredFit
) -> tuple[Network, float]:
    """Fit the chosen network to all the rows. Return it with its MSE."""
    network, stream = chosen.fitted.network, problem.all_rows
    if stream.n_rows > SEARCH_ROWS / (1 - HELD_SHARE) or stream.cluster.size > 1:
        network, deviance = refit_on_stream(
            problem, regularizer, sharpen(problem, rounds, regularizer, network)
        )
        return network.compact(), deviance
    search = replace(Search.of(problem, problem.rows), regularizer=regularizer)
    fitted = refit(search, network, FINAL_ROUNDS, gram=chosen.fitted.gram)
    if (
        regularizer is DIFFUSE
        and problem.validation is None
        and 1 < network.n_parameters < MAX_PARAMETERS
    ):
        # Let the rows that were held out shape the components too, without adding any.
        components = search.layout.components(network)
        if grown := grow(search, fitted.network, rounds.max_order, problem.rng, components):
            fitted = refit(search, grown, FINAL_ROUNDS)
    return fitted.network.compact(), fitted.deviance


def _submodels(
    problem: Problem,
    regularizer: Regularizer,
    entries: list[ScoredFit],
    chosen: ScoredFit,
    final: Network,
) -> list[Submodel]:
    """Give the other sizes one quick refit with the held-out rows."""
    rows = problem.rows
    if len(rows) > 2 * SEARCH_ROWS:
        rows = problem.engine.take(rows, np.arange(2 * SEARCH_ROWS))
    search, size = (
        replace(Search.of(problem, rows), regularizer=regularizer),
        len(problem.layout.components(final)),
    )
    found = [Submodel(final, chosen.training_deviance, chosen.held_deviance)]
    for entry in entries:
        if entry is not chosen and entry.n_components != size:
            fitted = refit(search, entry.fitted.network, 1, gram=entry.fitted.gram)
            found.append(
                Submodel(fitted.network.compact(), entry.training_deviance, entry.held_deviance)
            )
    return sorted(found, key=lambda other: -len(problem.layout.components(other.network)))
