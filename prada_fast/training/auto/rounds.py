"""Alternates growing and pruning until neither helps."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from prada_fast.data.features.layout import FeatureSet
from prada_fast.network import Network
from prada_fast.training.auto.comparison import ModelComparison, ScoredFit
from prada_fast.training.auto.criterion import DIFFUSE, SPARSE, Regularizer, Search
from prada_fast.training.auto.grow import grow
from prada_fast.training.auto.lines import offer_lines
from prada_fast.training.auto.prune import QUICK, THOROUGH, Effort, prune
from prada_fast.training.auto.refit import PenalizedFit, refit
from prada_fast.training.auto.robust_weights import with_robust_weights
from prada_fast.training.checkpoint import Checkpoint

MAX_ROUNDS = 30
MAX_PARAMETERS = 600  # a refit's cost grows with their square
ROOM = 0.55  # parameters for each row
REFIT_ROUNDS = 5
IDLE_ROUNDS = 2  # in a row, before the search ends
MIN_GAIN = 4e-3  # a round that lowers the error by a smaller share is idle
LEVEL, MODEST = 0.02, 0.2  # differences in the criterion; of two level models the sparser wins


@dataclass(frozen=True)
class Rounds:
    comparison: ModelComparison
    max_order: int
    rng: np.random.Generator
    report: Callable[[str, ScoredFit], None]
    checkpoint: Checkpoint

    def _search(self, regularizer: Regularizer, network: Network) -> Search:
        search = replace(self.comparison.search, regularizer=regularizer)
        return with_robust_weights(search, network)

    def _settle(
        self, search: Search, network: Network, effort: Effort = QUICK, grown: bool = False
    ) -> PenalizedFit:
        def work() -> PenalizedFit:
            larger = grow(search, network, self.max_order, self.rng) if grown else None
            fitted = refit(search, offer_lines(larger or network, search.layout), REFIT_ROUNDS)
            return prune(search, fitted, effort)

        return self.checkpoint.step("settle", work, PenalizedFit)

    def _has_room(self, fitted: PenalizedFit) -> bool:
        return fitted.network.n_parameters < min(MAX_PARAMETERS, self.comparison.search.n * ROOM)

    def _scored(self, stage: str, fitted: PenalizedFit) -> ScoredFit:
        scored = self.comparison.score(fitted)
        self.report(stage, scored)
        return scored

    def sparse(self, start: Network, max_rounds: int = MAX_ROUNDS) -> ScoredFit:
        """Follow the criterion, for as long as the held-out rows allow."""
        search = self._search(SPARSE, start)
        best = now = self._scored("refit", self._settle(search, start))
        idle = 0
        for _ in range(max_rounds):
            if idle == IDLE_ROUNDS or not self._has_room(now.fitted):
                break
            search = self._search(SPARSE, now.fitted.network)
            fitted = self._settle(search, now.fitted.network, grown=True)
            gain = search.score(now.fitted.network) - search.score(fitted.network)
            scored = self._scored("grow", fitted)
            if gain <= 0 or self.comparison.compare(scored, best).clearly_worse:
                idle += 1
                continue
            now = scored
            idle = idle + 1 if gain < max(search.parameter_penalty, MIN_GAIN * search.n) else 0
            best = now if self.comparison.compare(now, best).difference < 0 else best
        return now

    def best(self, small: Network, large: Network) -> tuple[Regularizer, ScoredFit]:
        """Take the sparse model unless the diffuse one is clearly better."""
        sparse = self.sparse(small)
        diffuse = self.diffuse(sparse, large)
        if not self.comparison.overturns(diffuse, sparse):
            return SPARSE, self.pruned(sparse)
        size = sparse.fitted.network.n_parameters
        lead = -self.comparison.compare(diffuse, sparse).difference
        if size < MAX_PARAMETERS / 3 and lead < MODEST:
            # A modest lead may come from one real effect that the sparse search missed.
            distilled = self.pruned(diffuse)
            level = self.comparison.compare(diffuse, distilled).difference > -LEVEL
            if level and distilled.fitted.network.n_parameters < 1.5 * size:
                return SPARSE, self.pruned(distilled)
        return DIFFUSE, diffuse

    def pruned(self, scored: ScoredFit) -> ScoredFit:
        # Converge first, or the progress of a trial's refit would be credited to its removal.
        search = self._search(SPARSE, scored.fitted.network)
        network = refit(search, scored.fitted.network, 2 * REFIT_ROUNDS).network
        return self._scored("prune", self._settle(search, network, THOROUGH))

    def diffuse(self, rival: ScoredFit, large: Network) -> ScoredFit:
        """Add shrunken units almost freely, and keep the round that compares best."""
        starts = rival.fitted.network, large
        search = self._search(DIFFUSE, starts[0])
        start = min((refit(search, network, 2).network for network in starts), key=search.score)
        best = now = self._scored("shrink", self._settle(search, start))
        idle = 0
        for _ in range(MAX_ROUNDS):
            promising = self.comparison.compare(now, rival).clearly_better
            if idle >= IDLE_ROUNDS + promising or not self._has_room(now.fitted):
                break
            search = self._search(DIFFUSE, now.fitted.network)
            now = self._scored("shrink", self._settle(search, now.fitted.network, grown=True))
            difference = self.comparison.compare(now, best).difference
            idle = idle + 1 if difference > -MIN_GAIN else 0
            best = now if difference < 0 else best
        return best

    def within(
        self, scored: ScoredFit, regularizer: Regularizer, allowed: list[FeatureSet]
    ) -> ScoredFit:
        """Let these components take over what they can of others that were dropped."""
        while allowed and self._has_room(scored.fitted):
            search = self._search(regularizer, scored.fitted.network)
            grown = grow(search, scored.fitted.network, self.max_order, self.rng, allowed)
            if grown is None:
                break
            trial = self._scored("grow", refit(search, grown, REFIT_ROUNDS))
            if self.comparison.compare(trial, scored).difference > -MIN_GAIN:
                break
            scored = trial
        return scored
