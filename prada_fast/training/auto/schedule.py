"""Composes the steps of the auto schedule."""

from dataclasses import replace
from functools import partial
from typing import ClassVar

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
from prada_fast.training.checks import POSITIVE
from prada_fast.training.problem import FitResult, HistoryRow, Problem, Submodel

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

    _parameter_constraints: ClassVar = {"sparsity": [POSITIVE]}

    def __init__(self, sparsity: float = 1.0) -> None:
        self.sparsity = sparsity

    def check(self) -> None:
        self._validate_params()

    @one_blas_thread()
    def run(self, problem: Problem) -> FitResult:
        layout = problem.layout
        train, held = problem.split(HELD_SHARE, max_rows=SEARCH_ROWS)
        order = AUTO_ORDER if isinstance(problem.max_order, str) else problem.max_order
        order = order or layout.n_features
        fit = FitResult(Network.constant(layout.n_columns, 0.0))
        on_train = replace(problem, rows=train)
        (small, large), fit.history = problem.checkpoint.step(
            "path", lambda: (lasso_path(on_train, held, order, fit), fit.history), HistoryRow
        )

        search = replace(Search.of(problem, train), sparsity=self.sparsity)
        comparison = ModelComparison(search, held, held_decides=problem.validation is not None)
        report = partial(_report, problem, fit)
        rounds = Rounds(comparison, order, problem.rng, report, problem.checkpoint)
        with problem.progress.stage("grow and prune", None):
            regularizer, top = rounds.best(small, large)
            fits = _walk_down(rounds, regularizer, top, problem.max_components)
        chosen = _choose(comparison, fits, problem)
        with problem.progress.stage("final refit", None):
            fit.network, deviance = _final_network(problem, rounds, regularizer, chosen)
            fit.record("final", 1, deviance)
            fit.submodels = _submodels(problem, regularizer, fits, chosen, fit.network)
        return fit


def _report(problem: Problem, fit: FitResult, stage: str, scored: ScoredFit) -> None:
    fit.network = scored.fitted.network
    fit.record(stage, 1, scored.training_deviance)
    problem.progress.advance(1, f"{scored.n_components} components, {fit.network.n_units} units")


def _walk_down(
    rounds: Rounds, regularizer: Regularizer, top: ScoredFit, limit: int | None
) -> list[ScoredFit]:
    """Return fits from `top` down to a constant."""
    search = replace(rounds.comparison.search, regularizer=regularizer)
    fits = [top]
    for fitted in smaller_models(search, top.fitted, limit):
        fits.append(rounds.comparison.score(fitted, cut_from=top))
        if limit is not None and fits[-1].n_components <= limit < fits[-2].n_components:
            components = search.layout.components(fitted.network)
            fits[-1] = rounds.within(fits[-1], regularizer, components)
    return fits


def _choose(comparison: ModelComparison, fits: list[ScoredFit], problem: Problem) -> ScoredFit:
    limit = np.inf if problem.max_components is None else problem.max_components
    allowed = [scored for scored in fits if scored.n_components <= limit]
    best = allowed[0]
    for scored in allowed[1:]:
        if comparison.compare(scored, best).difference < 0:
            best = scored
    return best


def _final_network(
    problem: Problem, rounds: Rounds, regularizer: Regularizer, chosen: ScoredFit
) -> tuple[Network, float]:
    """Fit the chosen network to all the rows. Return it with its mean deviance."""
    network, stream = chosen.fitted.network, problem.all_rows
    if stream.n_rows > SEARCH_ROWS / (1 - HELD_SHARE) or stream.cluster.size > 1:
        network = sharpen(problem, rounds, regularizer, network)
        network, deviance = refit_on_stream(problem, regularizer, network)
        return network.compact(), deviance
    search = Search.of(problem, problem.rows, regularizer)
    fitted = refit(search, network, FINAL_ROUNDS, gram=chosen.fitted.gram)
    has_room = 1 < network.n_parameters < MAX_PARAMETERS
    if regularizer is DIFFUSE and problem.validation is None and has_room:
        # Let the rows that were held out shape the components too, without adding any.
        components = search.layout.components(network)
        if grown := grow(search, fitted.network, rounds.max_order, problem.rng, components):
            fitted = refit(search, grown, FINAL_ROUNDS)
    return fitted.network.compact(), fitted.deviance


def _submodels(
    problem: Problem,
    regularizer: Regularizer,
    fits: list[ScoredFit],
    chosen: ScoredFit,
    final: Network,
) -> list[Submodel]:
    """Give the other sizes one quick refit with the held-out rows."""
    rows = problem.rows
    if len(rows) > 2 * SEARCH_ROWS:
        rows = problem.engine.take(rows, np.arange(2 * SEARCH_ROWS))
    search = Search.of(problem, rows, regularizer)
    size = len(problem.layout.components(final))
    found = [Submodel(final, chosen.training_deviance, chosen.held_deviance)]
    for scored in fits:
        if scored is not chosen and scored.n_components != size:
            fitted = refit(search, scored.fitted.network, 1, gram=scored.fitted.gram)
            errors = scored.training_deviance, scored.held_deviance
            found.append(Submodel(fitted.network.compact(), *errors))
    return sorted(found, key=lambda other: -len(problem.layout.components(other.network)))
