"""What is known of the blocks that have been tried, and what each must gain to join."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from functools import cache
from itertools import chain

import numpy as np

from prada_fast.data.features.layout import FeatureSet
from prada_fast.network import Array
from prada_fast.training import choices
from prada_fast.training.auto.basis.design import Block
from prada_fast.training.auto.basis.dictionary import Key
from prada_fast.training.auto.basis.regression import Regression

FORGOTTEN = 0.04  # the least priority, so that a block is tried again within five rounds


@dataclass(eq=False)
class Candidate:
    block: Block | None = None
    cross: Array = field(default_factory=lambda: np.zeros((0, 0)))  # (stored columns, its first)
    squares: float = math.inf  # its gain when last tried, times the noise
    round: int = 0
    epoch: int = 0  # of the stored columns that `cross` is with
    design_effect: float = 1.0  # of the noise that its rows share
    inflation: float = 1.0  # that, or if larger the noise of the rows that it acts on over all's

    @property
    def width(self) -> int:
        return self.block.width if self.block else 0


class Candidates:
    def __init__(self, fit: Regression, n_features: int, sparsity: float) -> None:
        self._fit, self._n_features, self._sparsity = fit, n_features, sparsity
        self.known: dict[Key, Candidate] = {}
        self.round = 0
        self.crowding = 0.0  # what a column costs more once there are too many
        self.evidence: dict[FeatureSet, float] = {}  # for each term, when it was last a member
        self._elsewhere: dict[FeatureSet, float] = {}  # likewise, summed over the other outputs
        self._plain_threshold = cache(self._find_plain_threshold)

    def present(self) -> dict[FeatureSet, float]:
        """Return the evidence of the members' terms."""
        return {key.term: self.evidence.get(key.term, 0.0) for key in self._fit.members}

    def learn_from(self, others: Iterable[dict[FeatureSet, float]]) -> None:
        """Take note of what is `present` in the other outputs."""
        self._elsewhere = {}
        for term, evidence in chain.from_iterable(other.items() for other in others):
            self._elsewhere[term] = self._elsewhere.get(term, 0.0) + evidence

    def _find_plain_threshold(self, order: int) -> float:
        """A term is the best of many that were tried."""
        return choices.TERM_THRESHOLD + 2 * math.log(max(math.comb(self._n_features, order), 2))

    def _term_threshold(self, term: FeatureSet) -> float:
        """The more weak main effects have earned their place, the likelier the next one is real,
        as in control of the false discovery rate."""
        threshold, elsewhere = self._plain_threshold(len(term)), self._elsewhere
        if len(term) > 1 and term not in elsewhere:
            return threshold
        own, least = self.present(), choices.CONFIRMED_SHARE * threshold
        if term in elsewhere and elsewhere[term] + own.get(term, 0.0) > least:
            return choices.BLOCK_THRESHOLD
        if len(term) > 1:
            return threshold
        mains = (t for t in own.keys() | elsewhere.keys() if len(t) == 1 and t != term)
        sums = (own.get(t, 0.0) + elsewhere.get(t, 0.0) for t in mains)
        weak = sum(least < evidence < choices.WEAK_EVIDENCE for evidence in sums)
        return max(threshold - choices.LENIENCY * math.log(1 + weak), 0.0)

    def entry(self, term: FeatureSet) -> float:
        """Return about what a new term costs, before any of its blocks is known."""
        return self._term_threshold(term) + choices.TERM_COST * self._fit.reference

    def cost(self, key: Key, width: int, others: Iterable[Key]) -> float:
        """A term is one more thing to read. Chance goes further where the rows are noisier."""
        terms, fit = {other.term for other in others}, self._fit
        terms.update(zip(set().union(*terms)))  # an interaction brings its main effects
        threshold, pictures = choices.BLOCK_THRESHOLD, 0.0
        if key.term not in terms:
            new_mains = sum((f,) not in terms for f in key.term) if len(key.term) > 1 else 0
            threshold, pictures = self._term_threshold(key.term), 1 + new_mains / 2
        if key.level < 0:  # it is the best of all the places; a spike has passed that test already
            is_spike, pictures = fit.design.layout.is_angle[key.column], 1.0
            threshold = choices.BLOCK_THRESHOLD if is_spike else choices.SINGLE_THRESHOLD
        share = choices.TERM_COST * pictures + choices.COLUMN_COST * width
        effort = share * fit.reference + self.crowding * width
        return self._sparsity * (threshold * self.known[key].inflation + effort)

    def priority(self, key: Key) -> float:
        """Gain over cost when last tried. It doubles with each round, so all are tried again."""
        if key in self._fit.members:
            return 0.0
        if (known := self.known.get(key)) is None or known.block is None:
            return math.inf
        cost = self.cost(key, known.block.width, self._fit.members)
        share = max(known.squares / self._fit.noise / cost, FORGOTTEN)
        return share * 2 ** (self.round - known.round) * bool(known.block.width)

    def due(self, keys: Iterable[Key]) -> Iterator[Key]:
        return (key for key in keys if self.priority(key) > 1)
