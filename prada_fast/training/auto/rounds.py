"""Alternates growing and pruning until neither helps."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from prada_fast.data.features.layout import FeatureSet
from prada_fast.data.features.outliers import FAR
from prada_fast.network import Network
from prada_fast.training.auto.comparison import ModelComparison, ScoredFit
from prada_fast.training.auto.criterion import Search
from prada_fast.training.auto.grow import grow
from prada_fast.training.auto.leverage import self_predicting_rows
from prada_fast.training.auto.lines import offer_lines
from prada_fast.training.auto.prune import QUICK, THOROUGH, Effort, prune
from prada_fast.training.auto.refit import PenalizedFit, refit
from prada_fast.training.auto.robust_weights import with_robust_weights
from prada_fast.training.checkpoint import Checkpoint

MAX_ROUNDS = 30
MAX_PARAMETERS = 600  # a refit's cost grows with their square
ROOM = 0.55  # parameters for each row
REFIT_ROUNDS = 5
EARLY_ROWS, EARLY_GAIN = 8000, 0.03  # so few rows serve while a round gains this share
MIN_GAIN = 4e-3  # a round that lowers the error by a smaller share is idle
SMALL, CLOSE = 250, 0.1  # parameters; the held-out error, over the target's variance
QUICK_PACE = 0.2  # a small network that gains this much in a round is not yet judged


@dataclass(frozen=True)
class Rounds:
    comparison: ModelComparison
    max_order: int
    rng: np.random.Generator
    report: Callable[[str, ScoredFit], None]
    checkpoint: Checkpoint
    patience: int = 2  # idle rounds in a row, before the search ends

    def _search(self, network: Network, is_early: bool = False) -> Search:
        search = self.comparison.search
        return with_robust_weights(search.on_first(EARLY_ROWS) if is_early else search, network)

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

    def sparse(
        self,
        start: Network,
        max_rounds: int = MAX_ROUNDS,
        is_beaten: Callable[[list[ScoredFit], list[float]], bool] | None = None,
    ) -> ScoredFit:
        """Follow the criterion, for as long as the held-out rows allow. `is_beaten` gets
        the fit after each round so far, and how far each lowered the criterion."""
        is_early = is_beaten is not None and len(self.comparison.search.rows) > 2 * EARLY_ROWS
        search = self._search(start, is_early)
        best = now = self._scored("refit", self._settle(search, start))
        idle, gains, fits = 0, [np.inf], [now]
        for _ in range(max_rounds):
            if idle == self.patience or not self._has_room(now.fitted):
                break
            if is_beaten and is_beaten(fits, gains):
                break
            search = self._search(now.fitted.network, is_early)
            fitted = self._settle(search, now.fitted.network, grown=True)
            gain = search.score(now.fitted.network) - search.score(fitted.network)
            gains.append(gain / search.n)
            scored = self._scored("grow", fitted)
            if is_early:
                is_early = gains[-1] > EARLY_GAIN
                fits.append(best := (now := scored if gain > 0 else now))
                continue
            if gain <= 0 or self.comparison.compare(scored, best).clearly_worse:
                idle += 1
                fits.append(now)
                continue
            fits.append(now := scored)
            idle = idle + 1 if gain < max(search.parameter_penalty, MIN_GAIN * search.n) else 0
            best = now if self.comparison.compare(now, best).difference < 0 else best
        return now

    def supported(self, scored: ScoredFit) -> ScoredFit:
        """Fit again without the rows of highest leverage, if that moves their predictions far."""
        network, search = scored.fitted.network, self._search(scored.fitted.network)
        if not _is_small(scored) or not len(odd := self_predicting_rows(search, scored.fitted)):
            return scored
        engine, rows = search.engine, search.rows
        others = replace(search, rows=engine.take(rows, np.delete(np.arange(len(rows)), odd)))
        fitted, own = self._settle(others, network), engine.take(rows, odd)
        shifts = engine.predict(fitted.network, own) - engine.predict(network, own)
        return self._scored("prune", fitted) if np.abs(shifts).max() > FAR else scored

    def pruned(self, scored: ScoredFit) -> ScoredFit:
        # Converge first, or the progress of a trial's refit would be credited to its removal.
        search = self._search(scored.fitted.network)
        network = refit(search, scored.fitted.network, 2 * REFIT_ROUNDS).network
        return self._scored("prune", self._settle(search, network, THOROUGH))

    def within(self, scored: ScoredFit, allowed: list[FeatureSet]) -> ScoredFit:
        """Let these components take over what they can of others that were dropped."""
        while allowed and self._has_room(scored.fitted):
            search = self._search(scored.fitted.network)
            grown = grow(search, scored.fitted.network, self.max_order, self.rng, allowed)
            if grown is None:
                break
            trial = self._scored("grow", refit(search, grown, REFIT_ROUNDS))
            if self.comparison.compare(trial, scored).difference > -MIN_GAIN:
                break
            scored = trial
        return scored


def _is_small(scored: ScoredFit) -> bool:
    return scored.fitted.network.n_parameters < SMALL


def is_small_and_close(scored: ScoredFit) -> bool:
    """Such a network may be the truth itself, and then it needs no rival."""
    return _is_small(scored) and scored.held_deviance < CLOSE


def is_small_and_quick(scored: ScoredFit, pace: float) -> bool:
    return _is_small(scored) and pace > QUICK_PACE
