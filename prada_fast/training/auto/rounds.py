"""Alternates growing and pruning until neither helps."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from prada_fast.data.layout import FeatureSet
from prada_fast.network import Network
from prada_fast.training.auto.criterion import DIFFUSE, SPARSE, Regime, Search
from prada_fast.training.auto.grow import grow
from prada_fast.training.auto.judge import Entry, Judge
from prada_fast.training.auto.lines import offer_lines
from prada_fast.training.auto.prune import QUICK, THOROUGH, Effort, prune
from prada_fast.training.auto.refit import Fitted, refit
from prada_fast.training.auto.tempering import tempered
from prada_fast.training.journal import Journal

MOST_ROUNDS = 30
MOST_PARAMETERS = 600  # a refit's cost grows with their square
ROOM = 0.55  # parameters for each row
REFIT_ROUNDS = 5
IDLE_ROUNDS = 2  # in a row, before the search ends
LEAST_GAIN = 4e-3  # a round that lowers the error by a smaller share is idle
LEVEL, MODEST = 0.02, 0.2  # differences in log MSE; of two level models the sparser wins


@dataclass(frozen=True)
class Rounds:
    judge: Judge
    max_order: int
    rng: np.random.Generator
    report: Callable[[str, Entry], None]
    journal: Journal

    def _search(self, regime: Regime, network: Network) -> Search:
        return tempered(replace(self.judge.search, regime=regime), network)

    def _settle(
        self, search: Search, network: Network, effort: Effort = QUICK, grown: bool = False
    ) -> Fitted:
        def work() -> Fitted:
            larger = grow(search, network, self.max_order, self.rng) if grown else None
            fitted = refit(search, offer_lines(larger or network, search.layout), REFIT_ROUNDS)
            return prune(search, fitted, effort)

        return self.journal.step("settle", work)

    def _has_room(self, fitted: Fitted) -> bool:
        return fitted.network.n_parameters < min(MOST_PARAMETERS, self.judge.search.n * ROOM)

    def _entered(self, stage: str, fitted: Fitted) -> Entry:
        entry = self.judge.enter(fitted)
        self.report(stage, entry)
        return entry

    def sparse(self, start: Network, most_rounds: int = MOST_ROUNDS) -> Entry:
        """Follow the criterion, for as long as the judge does not object."""
        search = self._search(SPARSE, start)
        best = now = self._entered("refit", self._settle(search, start))
        idle = 0
        for _ in range(most_rounds):
            if idle == IDLE_ROUNDS or not self._has_room(now.fitted):
                break
            search = self._search(SPARSE, now.fitted.network)
            fitted = self._settle(search, now.fitted.network, grown=True)
            gain = search.score(now.fitted.network) - search.score(fitted.network)
            entry = self._entered("grow", fitted)
            if gain <= 0 or self.judge.compare(entry, best).clearly_worse:
                idle += 1
                continue
            now, idle = entry, idle + 1 if gain < max(search.price, LEAST_GAIN * search.n) else 0
            best = now if self.judge.compare(now, best).difference < 0 else best
        return now

    def best(self, small: Network, large: Network) -> tuple[Regime, Entry]:
        """Take the sparse model unless the diffuse one is clearly better."""
        sparse = self.sparse(small)
        diffuse = self.diffuse(sparse, large)
        if not self.judge.overturns(diffuse, sparse):
            return SPARSE, self.pruned(sparse)
        size = sparse.fitted.network.n_parameters
        if size < MOST_PARAMETERS / 3 and self.judge.compare(diffuse, sparse).difference > -MODEST:
            # A modest lead may come from one real effect that the sparse search missed.
            distilled = self.pruned(diffuse)
            level = self.judge.compare(diffuse, distilled).difference > -LEVEL
            if level and distilled.fitted.network.n_parameters < 1.5 * size:
                return SPARSE, self.pruned(distilled)
        return DIFFUSE, diffuse

    def pruned(self, entry: Entry) -> Entry:
        # Converge first, or the progress of a trial's refit would be credited to its removal.
        search = self._search(SPARSE, entry.fitted.network)
        network = refit(search, entry.fitted.network, 2 * REFIT_ROUNDS).network
        return self._entered("prune", self._settle(search, network, THOROUGH))

    def diffuse(self, rival: Entry, large: Network) -> Entry:
        """Add shrunken units almost freely, and keep the round that the judge likes best."""
        starts = rival.fitted.network, large
        search = self._search(DIFFUSE, starts[0])
        start = min((refit(search, network, 2).network for network in starts), key=search.score)
        best = now = self._entered("shrink", self._settle(search, start))
        idle = 0
        for _ in range(MOST_ROUNDS):
            promising = self.judge.compare(now, rival).clearly_better
            if idle >= IDLE_ROUNDS + promising or not self._has_room(now.fitted):
                break
            search = self._search(DIFFUSE, now.fitted.network)
            now = self._entered("shrink", self._settle(search, now.fitted.network, grown=True))
            difference = self.judge.compare(now, best).difference
            idle = idle + 1 if difference > -LEAST_GAIN else 0
            best = now if difference < 0 else best
        return best

    def within(self, entry: Entry, regime: Regime, allowed: list[FeatureSet]) -> Entry:
        """Let these components take over what they can of others that were dropped."""
        while allowed and self._has_room(entry.fitted):
            search = self._search(regime, entry.fitted.network)
            grown = grow(search, entry.fitted.network, self.max_order, self.rng, allowed)
            if grown is None:
                break
            trial = self._entered("grow", refit(search, grown, REFIT_ROUNDS))
            if self.judge.compare(trial, entry).difference > -LEAST_GAIN:
                break
            entry = trial
        return entry
