"""Takes the sparse search's network down through smaller sizes, and fits one to all the rows."""

from dataclasses import replace

import numpy as np

from prada_fast.network import Network
from prada_fast.training.auto.all_rows import refit_on_stream, sharpen
from prada_fast.training.auto.comparison import ScoredFit
from prada_fast.training.auto.criterion import Search
from prada_fast.training.auto.refit import refit
from prada_fast.training.auto.robust_weights import without_gross_errors
from prada_fast.training.auto.rounds import Rounds
from prada_fast.training.auto.tradeoff import smaller_models
from prada_fast.training.problem import HELD_SHARE, SPLIT_ROWS, Problem, Submodel

FINAL_ROUNDS = 6


def walk_down(
    problem: Problem, rounds: Rounds, top: ScoredFit
) -> tuple[list[ScoredFit], ScoredFit]:
    """Return fits from `top` down to a constant, and the best that is allowed."""
    comparison, fits = rounds.comparison, [top]
    limit = np.inf if problem.max_components is None else problem.max_components
    for fitted in smaller_models(comparison.search, top.fitted, problem.max_components):
        fits.append(comparison.score(fitted, cut_from=top))
        if fits[-1].n_components <= limit < fits[-2].n_components:
            fits[-1] = rounds.within(fits[-1], problem.layout.components(fitted.network))
    best, *others = (scored for scored in fits if scored.n_components <= limit)
    for scored in others:
        if comparison.compare(scored, best).difference < 0:
            best = scored
    return fits, best


def finish_sparse(
    problem: Problem, rounds: Rounds, fits: list[ScoredFit], chosen: ScoredFit
) -> tuple[list[Submodel], Submodel]:
    """Return every size, largest first, and the chosen one. The others get one quick refit."""
    network = _on_all_rows(problem, rounds, chosen).compact()
    final = Submodel(network, chosen.training_deviance, chosen.held_deviance)
    rows = problem.rows
    if len(rows) > SPLIT_ROWS:
        rows = problem.engine.take(rows, np.arange(SPLIT_ROWS))
    search, size = Search.of(problem, rows), len(problem.layout.components(network))
    found = [final]
    for scored in fits if problem.needs_sizes else ():
        if scored is not chosen and scored.n_components != size:
            fitted = refit(search, scored.fitted.network, 1, gram=scored.fitted.gram)
            errors = scored.training_deviance, scored.held_deviance
            # One step need not reach the mean.
            scores = problem.engine.scores(fitted.network, rows)
            (shift,) = problem.engine.loss.best_shift(rows.target, scores, rows.weight)
            centred = replace(fitted.network, b2=float(np.float32(fitted.network.b2 + shift)))
            found.append(Submodel(centred.compact(), *errors))
    return sorted(found, key=lambda other: -len(problem.layout.components(other.network))), final


def _on_all_rows(problem: Problem, rounds: Rounds, chosen: ScoredFit) -> Network:
    network, stream = chosen.fitted.network, problem.all_rows
    if stream.n_rows > SPLIT_ROWS / (1 - HELD_SHARE) or stream.cluster.size > 1:
        return refit_on_stream(problem, sharpen(problem, rounds, network))
    search = without_gross_errors(Search.of(problem, problem.rows), network)
    return refit(search, network, FINAL_ROUNDS, gram=chosen.fitted.gram).network
