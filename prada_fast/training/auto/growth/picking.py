"""Chooses the terms that get new bundles in a round."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from prada_fast.data.features.layout import FeatureSet
from prada_fast.network import Array
from prada_fast.training import choices
from prada_fast.training.auto.growth.screening import LEAST_Z, Promise
from prada_fast.training.problem import AUTO_ORDER, Problem


class Pick(NamedTuple):
    promise: Promise
    signal: Array  # on the placing rows


class Picker:
    def __init__(self, problem: Problem, x: Array, sparsity: float) -> None:
        """`x` holds the placing rows, a sample of the narrow ones."""
        self._x, self._sparsity = x, sparsity
        self._allowed = np.inf if problem.max_components is None else problem.max_components
        # One who asks for larger terms than the default expects more of them too.
        self._readable = choices.READABLE_TERMS * max(1 + problem.order - AUTO_ORDER, 1)

    def _is_worth(self, promise: Promise, n_terms: int | None) -> bool:
        """`n_terms` is how many the model would have with it, if it is new."""
        least_z = choices.KNOWN_TERM_Z if n_terms is None else choices.NEW_TERM_Z
        cost = (self._sparsity - 1) * choices.TERM_COST
        if n_terms is not None:  # the more pictures there are, the more another must show
            cost += choices.TERM_COST * max(n_terms / choices.FREE_TERMS - 1, 0)
            cost = max(cost, choices.DECISIVE_SHARE * (n_terms > self._readable))
            cost = cost if n_terms <= self._allowed else np.inf
            cost = np.inf if promise.term[1:] and promise.share < choices.FAINTEST_JOINT else cost
        return promise.z >= max(
            least_z * self._sparsity**0.5, LEAST_Z + 0.5
        ) and promise.priority > max(cost, 0)

    def __call__(
        self, promises: Sequence[Promise], known: Collection[FeatureSet], room: int, widely: bool
    ) -> list[Pick]:
        """Return one for each new bundle, and at most `room`. The model has the `known` terms.
        `widely` gives each pick only one."""
        known, picks, patterns = set(known), list[Pick](), np.zeros((0, len(self._x)))
        for promise in sorted(promises, key=lambda p: -p.priority * (1 + (p.term in known))):
            more = {promise.term, *((feature,) for feature in promise.term)} - known
            is_echo = picks and promise.priority < choices.RIVALRY * picks[0].promise.priority
            if len(picks) == room or is_echo:
                break
            if not self._is_worth(promise, len(known | more) if more else None):
                continue
            # Correlated features show one signal in many terms, and the first of them takes it.
            signal = promise.signal(self._x)
            pattern = signal / (np.linalg.norm(signal) + 1e-300)
            echo = np.max((patterns @ pattern) ** 2, initial=0)
            if echo < (choices.NEW_TERM_ECHO if more else choices.KNOWN_TERM_ECHO):
                known, patterns = known | more, np.vstack([patterns, pattern])
                picks.append(Pick(promise, signal))
        # The rest of the room goes to the strongest, as seats do in a proportional election.
        seats = [
            (promise.priority / count**2, place)
            for place, (promise, _) in enumerate(picks)
            for count in range(2, 0 if widely else min(promise.most_bundles, room) + 1)
        ]
        won = sorted(seats, reverse=True)[: room - len(picks)]
        return picks + [picks[place] for _, place in won]
