"""Fits the condensed network to all the rows, and takes it down through smaller sizes."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from prada_fast.data.features.outliers import handful
from prada_fast.engine import DeviceRows
from prada_fast.network import Network
from prada_fast.training import budgets
from prada_fast.training.auto.basis.regression import drawn_in
from prada_fast.training.auto.condensing.criterion import Search
from prada_fast.training.auto.condensing.refit import PenalizedFit, refit
from prada_fast.training.auto.condensing.removal import WaldModel
from prada_fast.training.limits import next_size
from prada_fast.training.problem import SPLIT_ROWS, Problem, Submodel


def smaller_models(search: Search, fitted: PenalizedFit, visit: int | None) -> Iterator[Network]:
    """Yield ever smaller refitted networks, down to a constant."""
    while size := len(search.layout.components(fitted.network)):
        wald = WaldModel(search, fitted)
        while (now := len(wald.terms_after())) > next_size(size, visit):
            fewer = [own for own in wald.term_removals() if len(wald.terms_after(own)) < now]
            wald.make(min(fewer, key=wald.cost))
        # The predicted adjustment of the other weights can overshoot when much is removed.
        start = min(wald.network(), wald.network(adjusted=False), key=search.score)
        fitted = refit(search, start, 2, gram=fitted.gram[np.ix_(wald.kept, wald.kept)])
        yield fitted.network


def _shifted(network: Network, shift: float) -> Network:
    return replace(network, b2=float(np.float32(network.b2 + shift))).compact()


def finish(problem: Problem, network: Network) -> list[Submodel]:
    """Return every size, largest first. They all predict the same total. Their errors date from
    before they saw the held-out rows."""
    engine, stream, (train, held) = problem.engine, problem.all_rows, problem.split()
    rows = engine.take(problem.rows, np.arange(min(len(problem.rows), SPLIT_ROWS)))

    def tamed(own: DeviceRows) -> DeviceRows:
        if not problem.draws_in_outliers:
            return own
        targets = drawn_in(problem.layout, engine.loss, own, engine.scores([network], own))
        return engine.load(own.x, targets, own.weight, own.offset)

    # Weighing down more than a handful of rows would bias the fit.
    search, final = (
        Search.of(problem, tamed(own)).without_outliers(network, handful(len(own)))
        for own in (train, rows)
    )

    def best_shift(own: Network) -> float:
        return engine.loss.best_shift(rows.target, engine.scores(own, rows), rows.weight)[0]

    if stream.n_rows == len(rows):
        whole = refit(final, network, budgets.REFIT_ROUNDS).network
        whole = _shifted(whole, best_shift(whole))
    else:
        every = replace(final, n=final.n * stream.n_rows / len(rows))
        whole = refit(every, network, budgets.STREAM_ROUNDS, over=stream).network
        whole = _shifted(whole, stream.intercept_steps([whole])[0])
    sizes = [Submodel(whole, engine.deviance(network, train), engine.deviance(network, held))]
    if problem.needs_sizes or problem.max_components is not None:
        for size in smaller_models(search, refit(search, network, 0), problem.max_components):
            errors = engine.deviance(size, train), engine.deviance(size, held)
            size = refit(final, size, 1).network
            sizes.append(Submodel(_shifted(size, best_shift(size) - best_shift(whole)), *errors))
    return sizes
