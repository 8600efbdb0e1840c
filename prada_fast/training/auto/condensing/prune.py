"""Removes whatever does not pay for its penalty. Every removal is checked by a refit."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from prada_fast.network import Network
from prada_fast.training import budgets, choices
from prada_fast.training.auto.condensing.criterion import Search
from prada_fast.training.auto.condensing.refit import PenalizedFit, refit
from prada_fast.training.auto.condensing.removal import Removal, WaldModel


class Effort(NamedTuple):
    trials: int
    failures: int  # of single removals
    refit_rounds: int  # for each trial
    reach: float  # the prediction is rough: try removals that cost up to this times their saving


QUICK = Effort(trials=3, failures=1, refit_rounds=2, reach=1.0)
THOROUGH = Effort(trials=30, failures=6, refit_rounds=4, reach=1.5)


def settled(search: Search, network: Network, effort: Effort) -> Network:
    """Refit and prune, with a line on offer for each column that units read and for each of their
    numbers. Without its own, a weak line rides along in any unit, and looks like an interaction."""
    layout, read = search.layout, network.mask.any(axis=1)
    numbers = np.isin(layout.feature_of, layout.feature_of[read]) & ~layout.is_flag
    network = replace(network, slope_mask=network.slope_mask | layout.for_lines & (read | numbers))
    return prune(search, refit(search, network, budgets.REFIT_ROUNDS), effort).network


def prune(search: Search, fitted: PenalizedFit, effort: Effort) -> PenalizedFit:
    """Stop when no removal looks profitable, or when the effort is spent."""
    names = np.arange(fitted.network.n_parameters)  # these follow the parameters as others go
    refused: set[bytes] = set()
    most = len(names)
    for _ in range(effort.trials):
        wald = WaldModel(search, fitted)
        untried = {own for own in wald.removals() if names[list(own)].tobytes() not in refused}
        if not (ranked := _ranked(wald, untried, effort.reach)):
            break
        made, expected = _make_batch(wald, ranked, most)
        smaller = wald.network()
        # A batch must deliver half its promise, or one bad removal could hide among good ones.
        goal = fitted.objective + search.penalty(fitted.network) - search.penalty(smaller)
        goal -= max(expected, 0) / 2 if made > 1 else 0
        trial = refit(search, smaller, effort.refit_rounds, goal=goal)
        if trial.objective < goal:
            fitted, names, most = trial, names[wald.kept], 2 * made + 1
        elif made > 1:
            most = max(1, made // 3)
        else:
            refused.add(names[list(ranked[0])].tobytes())
            if len(refused) == effort.failures:
                break
    return fitted


def _ranked(wald: WaldModel, removals: set[Removal], reach: float) -> list[Removal]:
    """The most profitable come first."""
    costed = ((wald.cost(own), wald.saving(own), own) for own in removals)
    losses = [(cost - saving, own) for cost, saving, own in costed if cost < reach * saving]
    return [removal for _, removal in sorted(losses)]


def _make_batch(wald: WaldModel, ranked: list[Removal], most: int) -> tuple[int, float]:
    """Make the first, and others that stay clearly good. Return their count and profit."""
    made, profit = 0, 0.0
    for removal in ranked:
        if made < most and wald.kept[list(removal)].all():
            cost, saving = wald.cost(removal), wald.saving(removal)
            if not made or cost < choices.SURE_REMOVAL * saving:
                wald.make(removal)
                made, profit = made + 1, profit + saving - cost
    return made, profit
