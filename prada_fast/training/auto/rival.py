"""The basis search's fit, as the sparse search's rival."""

import numpy as np

from prada_fast.training.auto.basis.result import BasisResult
from prada_fast.training.auto.basis.search import BasisFit
from prada_fast.training.auto.choice import disagreement, tolerated_disagreement
from prada_fast.training.auto.comparison import OPTIMISM, Evidence, ModelComparison, ScoredFit
from prada_fast.training.problem import Problem, Submodel


class Rival:
    def __init__(self, problem: Problem, comparison: ModelComparison, basis: BasisFit) -> None:
        self._problem, self._comparison, self._places = problem, comparison, basis.sample.places
        self.result = BasisResult(problem, basis, comparison.search.rows, comparison.held)
        (self._allowed,) = self.result.allowed()
        network, seen = self._allowed.network, min(len(self._places) / len(problem.rows), 1)
        deviances, share = self.result.held_deviances([network]), self.result.share_of([network])
        self._evidence = Evidence(
            n_components=len(problem.layout.components(network)),
            training_deviance=problem.engine.deviance(network, comparison.search.rows),
            held_deviance=float(comparison.held.mean(deviances)),
            held_deviances=deviances,
            degrees_of_freedom=seen * share * basis.optimism * comparison.search.n / OPTIMISM,
        )

    def lag_of(self, sparse: ScoredFit) -> float:
        """Return how much worse the sparse network is expected to predict. A `sparsity` above 1
        credits it with being smaller."""
        search, network = self._comparison.search, self._allowed.network
        structure = search.structure_penalty(search.layout.components(network))
        ours = search.parameter_penalty * len(network.output_weights) + structure
        credit = max(1 - 1 / search.sparsity, 0) * (ours - search.penalty(sparse.fitted.network))
        return self._comparison.by_accuracy(sparse, self._evidence).difference - credit / search.n

    def loses_to(self, sparse: ScoredFit) -> bool:
        most = tolerated_disagreement(self._comparison, sparse, self._evidence, self.lag_of(sparse))
        if most in (0, np.inf):
            return most > 0
        ours = Submodel(sparse.fitted.network, np.nan)
        return disagreement(self._problem, ours, self._allowed, self._places) < most
