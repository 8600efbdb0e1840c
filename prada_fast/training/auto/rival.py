"""The basis search's fit, as the sparse search's rival and as a result."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from prada_fast.data.limits import MAX_WEIGHTS
from prada_fast.training.auto.basis.readout import Readout
from prada_fast.training.auto.basis.search import BasisFit
from prada_fast.training.auto.choice import (
    basis_evidence,
    disagreement,
    lag,
    tolerated_disagreement,
)
from prada_fast.training.auto.comparison import Evidence, ModelComparison, ScoredFit
from prada_fast.training.problem import Problem, Submodel

KEPT_WEIGHTS = MAX_WEIGHTS // 2  # in all the sizes, whose input weights are dense


class Rival:
    def __init__(self, problem: Problem, comparison: ModelComparison, basis: BasisFit) -> None:
        self._problem, self._comparison, self._basis = problem, comparison, basis
        self._judge = partial(basis_evidence, problem, comparison, basis)
        self._allowed = next(filter(self._is_allowed, self._sizes(basis.readout)))
        self._evidence = self._judge(self._allowed.network)

    def _sizes(self, readout: Readout) -> Iterator[Submodel]:
        return readout.sizes(self._problem.layout, self._problem.max_components)

    def _affordable(self, readout: Readout) -> Iterator[Submodel]:
        """On a very wide table, leave out a size that would take half of the room that is left."""
        room, is_found = KEPT_WEIGHTS, False
        for size in self._sizes(readout):
            weights = size.network.w1.size + sum(p.network.w1.size for p in size.main_parts or ())
            if 2 * weights <= max(room, 0) or (self._is_allowed(size) and not is_found):
                room, is_found = room - weights, is_found or self._is_allowed(size)
                yield size

    def _is_allowed(self, size: Submodel) -> bool:
        limit = self._problem.max_components
        return limit is None or len(self._problem.layout.components(size.network)) <= limit

    def lag_of(self, sparse: Evidence) -> float:
        return lag(self._comparison, sparse, self._evidence)

    def loses_to(self, sparse: ScoredFit) -> bool:
        most = tolerated_disagreement(self._comparison, sparse, self._evidence)
        if most in (0, np.inf):
            return most > 0
        ours = Submodel(sparse.fitted.network, np.nan)
        return disagreement(self._problem, ours, self._allowed, self._basis.rows) < most

    def finish(self) -> tuple[list[Submodel], Submodel]:
        problem, readout, stream = self._problem, self._basis.readout, self._problem.all_rows
        if stream.n_rows > readout.n:
            sample = problem.engine.take(problem.rows, self._basis.rows)
            readout = readout.on_all_rows(problem.engine, problem.layout, sample, stream)
        judged = ((size, self._judge(size.network)) for size in self._affordable(readout))
        sizes = [
            size._replace(training_deviance=e.training_deviance, held_deviance=e.held_deviance)
            for size, e in judged
        ]
        return sizes, next(filter(self._is_allowed, sizes))
