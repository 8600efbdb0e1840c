"""The basis search's fit, as the sparse search's rival."""

import numpy as np

from prada_fast.training.auto.basis.result import BasisResult
from prada_fast.training.auto.basis.search import BasisFit
from prada_fast.training.auto.choice import LEVEL, disagreement, tolerated_disagreement
from prada_fast.training.auto.comparison import OPTIMISM, Evidence, ModelComparison, ScoredFit
from prada_fast.training.auto.rounds import is_small_and_close, is_small_and_quick
from prada_fast.training.problem import Problem, Submodel

PACE_ROUNDS = 8  # a search that lags must be able to catch up in so many rounds,
SMALL_TRUTH = 350  # and in fewer as it nears so many parameters
SIMPLE = 100  # parameters: on such a network rounds cost little, and one can change everything
STILL_TO_GAIN = 2.5  # over the last round's gain, since each gains less than the one before
PRUNING_ALLOWANCE = 4.0  # on the terms' disagreement, which pruning may still lower


class Rival:
    def __init__(self, problem: Problem, comparison: ModelComparison, basis: BasisFit) -> None:
        self._problem, self._comparison, self._places = problem, comparison, basis.sample.places
        self.result = BasisResult(problem, basis, comparison.search.rows, comparison.held)
        (self._allowed,) = self.result.allowed()
        self.is_simple = self._allowed.network.n_units < SIMPLE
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

    def is_out_of_reach(self, fits: list[ScoredFit], pace: float) -> bool:
        """`fits` are the sparse search's, round by round, and `pace` is its criterion's fall."""
        lag, size = self.lag_of(now := fits[-1]), now.fitted.network.n_parameters
        if size >= SMALL_TRUTH:
            return not self.loses_to(now)
        if len(fits) > 1 and not self.is_simple:
            if lag - LEVEL > STILL_TO_GAIN * max(self.lag_of(fits[-2]) - lag, 0):
                return True
            if len(fits) > 3 and not self.may_lose_to(now):
                return True
        if is_small_and_close(now) or is_small_and_quick(now, pace):
            return False
        return lag > PACE_ROUNDS * (1 - size / SMALL_TRUTH) * min(pace, 1e3)

    def may_lose_to(self, sparse: ScoredFit) -> bool:
        """Whether it is worth pruning the sparse network to find out."""
        behind = self.lag_of(sparse) - LEVEL
        if self.is_simple:
            return behind < LEVEL
        return self._is_outdone(sparse, behind, PRUNING_ALLOWANCE)

    def loses_to(self, sparse: ScoredFit) -> bool:
        return self._is_outdone(sparse, self.lag_of(sparse), 1.0)

    def _is_outdone(self, sparse: ScoredFit, behind: float, allowance: float) -> bool:
        most = tolerated_disagreement(self._comparison, sparse, self._evidence, behind)
        if most in (0, np.inf):
            return most > 0
        ours = Submodel(sparse.fitted.network, np.nan)
        return disagreement(self._problem, ours, self._allowed, self._places) < allowance * most
