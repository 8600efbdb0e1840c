"""Removes whatever does not pay for its penalty. Every removal is checked by a refit."""

from typing import NamedTuple

import numpy as np

from prada_fast.training.auto.criterion import Search
from prada_fast.training.auto.refit import PenalizedFit, refit
from prada_fast.training.auto.removal import Move, WaldModel

RANK_CAUTION, BATCH_CAUTION = 10, 2  # how many times over a move's strain counts
CLEAR = 0.7  # a move joins a batch if its predicted cost is under this share of its saving


class Effort(NamedTuple):
    trials: int
    failures: int  # of single moves
    refit_rounds: int  # for each trial
    reach: float  # the prediction is rough: try moves that cost up to this times their saving


QUICK = Effort(trials=3, failures=1, refit_rounds=2, reach=1.0)
THOROUGH = Effort(trials=30, failures=6, refit_rounds=4, reach=1.5)


def prune(search: Search, fitted: PenalizedFit, effort: Effort) -> PenalizedFit:
    """Stop when no move looks profitable, or when the effort is spent."""
    names = np.arange(fitted.network.n_parameters)  # these follow the parameters as others go
    refused: set[frozenset[int]] = set()
    most = len(names)
    for _ in range(effort.trials):
        wald = WaldModel(search, fitted)
        listed = names.tolist()
        named = {move: frozenset(listed[i] for i in wald.places(move)) for move in wald.moves()}
        untried = [move for move, name in named.items() if name not in refused]
        ranked = _ranked(wald, untried, effort.reach)
        if not ranked:
            break
        made, expected = _make_batch(wald, ranked, most)
        smaller = wald.network()
        # A batch must deliver half its promise, or one bad move could hide among good ones.
        goal = fitted.objective + search.penalty(fitted.network) - search.penalty(smaller)
        goal -= max(expected, 0) / 2 if made > 1 else 0
        trial = refit(search, smaller, effort.refit_rounds, goal=goal)
        if trial.objective < goal:
            fitted, names, most = trial, names[wald.kept], 2 * made + 1
        elif made > 1:
            most = max(1, made // 3)
        else:
            refused.add(named[ranked[0]])
            if len(refused) == effort.failures:
                break
    return fitted


def _ranked(wald: WaldModel, moves: list[Move], reach: float) -> list[Move]:
    savings = ((wald.saving(move), move) for move in moves)
    costed = [
        (wald.cost(m), saving, m) for saving, m in savings if wald.min_cost(m) < reach * saving
    ]
    promising = [(cost - saving, move) for cost, saving, move in costed if cost < reach * saving]
    cautious = ((loss + RANK_CAUTION * wald.strain(move), move) for loss, move in promising)
    return [move for _, move in sorted(cautious)]


def _make_batch(wald: WaldModel, ranked: list[Move], most: int) -> tuple[int, float]:
    """Make the first move, and others that stay clearly good. Return their count and profit."""
    made, profit = 0, 0.0
    for move in ranked:
        if made < most and wald.is_possible(move):
            cost, saving = wald.cost(move), wald.saving(move)
            if not made or cost + BATCH_CAUTION * wald.strain(move) < CLEAR * saving:
                wald.make(move)
                made, profit = made + 1, profit + saving - cost
    return made, profit
