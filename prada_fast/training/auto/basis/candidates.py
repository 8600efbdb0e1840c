"""What is known of the blocks that have been tried, and what each must gain to join."""

import math
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

import numpy as np

from prada_fast.data.features.layout import FeatureSet
from prada_fast.network import Array
from prada_fast.training.auto.basis.design import Block
from prada_fast.training.auto.basis.dictionary import Key
from prada_fast.training.auto.basis.regression import Regression

BLOCK_COST = 5e-6  # each column of a finer block must lower the error by this share, for its time
BLOCK_LUCK, TERM_LUCK = 0.5, 2.0  # evidence that chance can give, before any choice among many
EARNED = 0.5  # of its luck: a term with less evidence is no sign of more
FLOOR = 2.0  # the least luck, for each feature but the first
WEAK = 30.0  # the evidence for a term that might as well have been missed
WEAK_MAIN_SHARE = 0.3  # what such a main effect counts for, as a sign of pairs


@dataclass(eq=False)
class Candidate:
    block: Block | None = None
    cross: Array = field(default_factory=lambda: np.zeros((0, 0)))  # (stored columns, its first)
    squares: float = math.inf  # its gain when last tried, times the noise
    round: int = 0
    epoch: int = 0  # of the stored columns that `cross` is with
    noisiness: float = 1.0  # of the rows that it acts on, over that of all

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
        self.of_other_outputs: list[Candidates] = []

    def _term_evidence(self) -> Counter[FeatureSet]:
        """Of the present terms, summed over the outputs."""
        found: Counter[FeatureSet] = Counter()
        for own in (self, *self.of_other_outputs):
            for term in {key.term for key in own._fit.members} & own.evidence.keys():
                found[term] += own.evidence[term]  # type: ignore[assignment]
        return found

    def _plain_luck(self, order: int) -> float:
        """A term is the best of many that were tried."""
        return TERM_LUCK + 2 * math.log(max(math.comb(self._n_features, order), 2))

    def _term_luck(self, term: FeatureSet) -> float:
        """The more weak terms have earned their place, the likelier the next one is real, as in
        control of the false discovery rate."""
        luck = self._plain_luck(len(term))
        if not self._fit.caution.leniency:
            return luck
        evidence = self._term_evidence()
        earned = [t for t, own in evidence.items() if own > EARNED * self._plain_luck(len(t))]
        if term in earned and any(
            k.term == term for c in self.of_other_outputs for k in c._fit.members
        ):
            return BLOCK_LUCK
        signs = float(sum(len(t) == 1 and evidence[t] < WEAK for t in earned if t != term))
        if len(term) > 1:
            interactions = sum(len(t) > 1 for t in earned if t != term)
            signs = interactions + WEAK_MAIN_SHARE * signs * (len(term) == 2)
        return max(
            luck - self._fit.caution.leniency * 2 * math.log(1 + signs), FLOOR * (len(term) - 1)
        )

    def cost(self, key: Key, width: int, others: Iterable[Key]) -> float:
        """A term is one more thing to read. Luck goes further where the rows are noisier."""
        terms, fit = _with_mains({other.term for other in others}), self._fit
        luck, effort = BLOCK_LUCK, (BLOCK_COST * fit.stake + self.crowding) * width
        if key.term not in terms:
            new_mains = sum((f,) not in terms for f in key.term) if len(key.term) > 1 else 0
            luck = self._term_luck(key.term)
            effort += (1 + new_mains / 2) * fit.caution.term_cost * fit.stake
        return self._sparsity * (luck * self.known[key].noisiness + effort)

    def hope(self, key: Key) -> float:
        """Gain over cost when last tried. It doubles with each round, so all are tried again."""
        if key in self._fit.members:
            return 0.0
        if (known := self.known.get(key)) is None or known.block is None:
            return math.inf
        cost = self.cost(key, known.block.width, self._fit.members)
        share = max(known.squares / self._fit.noise / cost, 0.04)
        return share * 2 ** (self.round - known.round) * bool(known.block.width)

    def due(self, keys: Iterable[Key]) -> Iterator[Key]:
        return (key for key in keys if self.hope(key) > 1)


def _with_mains(terms: set[FeatureSet]) -> set[FeatureSet]:
    return terms | {(feature,) for term in terms for feature in term}
