"""What is known of the blocks that have been tried, and what each must gain to join."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

import numpy as np

from prada_fast.network import Array
from prada_fast.training.auto.basis.design import Block
from prada_fast.training.auto.basis.dictionary import Key
from prada_fast.training.auto.basis.regression import Regression

TERM_COST = 8e-4  # a term must lower the error by this share to be worth reading
BLOCK_COST = 5e-6  # likewise for each column of a finer block, to be worth its time
BLOCK_LUCK, TERM_LUCK = 0.5, 2.0  # evidence that chance can give, before any choice among many


@dataclass(eq=False)
class Candidate:
    block: Block | None = None
    cross: Array = field(default_factory=lambda: np.zeros((0, 0)))  # with the stored columns
    squares: float = math.inf  # its gain when last tried, times the noise
    round: int = 0
    noisiness: float = 1.0  # of the rows that it acts on, over that of all


class Candidates:
    def __init__(self, fit: Regression, n_features: int, sparsity: float) -> None:
        self._fit, self._n_features, self._sparsity = fit, n_features, sparsity
        self.known: dict[Key, Candidate] = {}
        self.round = 0
        self.column_cost = BLOCK_COST * fit.effective_rows

    def cost(self, key: Key, width: int, others: Iterable[Key]) -> float:
        """A term is the best of many that were tried, and one more thing to read. Luck goes
        further where the rows are noisier."""
        terms = {other.term for other in others}
        terms |= {(feature,) for term in terms for feature in term}
        luck, effort = BLOCK_LUCK, self.column_cost * width
        if key.term not in terms:
            new_mains = sum((f,) not in terms for f in key.term) if len(key.term) > 1 else 0
            choices = max(math.comb(self._n_features, len(key.term)), 2)
            luck = TERM_LUCK + 2 * math.log(choices)
            effort += (1 + new_mains / 2) * TERM_COST * self._fit.effective_rows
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
