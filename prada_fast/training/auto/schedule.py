"""Composes the steps of the auto schedule."""

import warnings
from dataclasses import replace
from functools import cache, partial
from typing import ClassVar

from sklearn.base import BaseEstimator

from prada_fast.engine import DeviceRows
from prada_fast.network import Network
from prada_fast.training.auto.all_rows import is_sharpened
from prada_fast.training.auto.basis.readout import Readout
from prada_fast.training.auto.basis.result import BasisResult
from prada_fast.training.auto.basis.sampling import Sample
from prada_fast.training.auto.basis.search import BasisFit, search_basis
from prada_fast.training.auto.comparison import ModelComparison, ScoredFit
from prada_fast.training.auto.criterion import Search
from prada_fast.training.auto.finishing import finish_sparse, walk_down
from prada_fast.training.auto.path import lasso_path
from prada_fast.training.auto.residuals import leaves_even_noise, leaves_plain_noise
from prada_fast.training.auto.rival import Rival
from prada_fast.training.auto.rounds import (
    MAX_ROUNDS,
    Rounds,
    is_small_and_close,
    is_small_and_quick,
)
from prada_fast.training.checks import POSITIVE
from prada_fast.training.endings import Ending
from prada_fast.training.problem import ChosenBlock, FitResult, HistoryRow, Problem, WarmStart
from prada_fast.training.workers import workers

MIN_RIVALLED_ROWS = 60
WARM_ROUNDS = 2
DEFAULT_HIDDEN = 100
VERY_CLOSE = 0.03  # of the target's variance: then a misfit in a few rows makes the noise uneven


class AutoSchedule(BaseEstimator):
    """Finds the structure and its size without tuning.

    Parameters
    ----------
    sparsity : float
        Scales what each parameter, feature and component must gain to stay. Larger gives a
        smaller model.
    """

    _parameter_constraints: ClassVar = {"sparsity": [POSITIVE]}

    def __init__(self, sparsity: float = 1.0) -> None:
        self.sparsity = sparsity

    def check(self) -> None:
        self._validate_params()

    def run(self, problem: Problem) -> FitResult:
        with workers(problem.engine.threads):
            return self._run(problem)

    def _run(self, problem: Problem) -> FitResult:
        layout, checkpoint = problem.layout, problem.checkpoint
        train, held = problem.split()
        loss, warm, order = problem.engine.loss, problem.warm_start, problem.order
        # On real labels and counts the sparse search does not win, and only costs time.
        # Nor can it tell an effect from noise that rows share, or a trend from a season.
        is_plain = loss.is_least_squares and not (problem.shares_noise or problem.has_seasons)
        has_rival = problem.is_pilot or is_plain
        if not (loss.is_least_squares or problem.is_pilot) and problem.n_hidden != DEFAULT_HIDDEN:
            message = "n_hidden has no effect: the auto schedule uses it only for the squared error"
            warnings.warn(message, stacklevel=2)
        if not has_rival or (warm and warm.blocks):
            return self._by_basis_alone(problem, order, train, held)
        zero = Network.constant(layout.n_columns, 0.0)  # a standardised target's best constant
        fit = FitResult(zero if loss.is_least_squares else problem.constants()[0])
        on_train = replace(problem, rows=train)
        if (start := warm and warm.network) is None:
            start, fit.history = checkpoint.step(
                "path", lambda: (lasso_path(on_train, held, order, fit), fit.history), HistoryRow
            )
        search = replace(Search.of(problem, train), sparsity=self.sparsity)
        comparison = ModelComparison(search, held, held_decides=problem.validation is not None)
        rounds = Rounds(comparison, order, problem.rng, partial(_report, problem, fit), checkpoint)
        if is_sharpened(problem, train):
            rounds = replace(rounds, patience=1)

        @cache
        def rival() -> Rival | None:
            """The basis search runs only once it is needed."""
            if problem.is_pilot or warm or len(problem.rows) < MIN_RIVALLED_ROWS:
                return None
            basis = self._basis(problem, order)
            return Rival(problem, comparison, basis) if basis else None

        def rival_of(top: ScoredFit) -> Rival | None:
            is_truth = is_small_and_close(top) and leaves_plain_noise(problem, top.fitted.network)
            return None if is_truth else rival()

        def is_beaten(fits: list[ScoredFit], gains: list[float]) -> bool:
            if is_small_and_quick(now := fits[-1], gains[-1]):
                return False
            if is_small_and_close(now) and (
                now.held_deviance < VERY_CLOSE or leaves_even_noise(problem, now.fitted.network)
            ):
                return False
            return (other := rival()) is not None and other.is_out_of_reach(fits, max(gains[-2:]))

        with problem.progress.stage("grow and prune", None):
            top = rounds.sparse(start, WARM_ROUNDS if warm else MAX_ROUNDS, is_beaten)
            other = rival_of(top)
            is_open = other is None or other.is_simple or other.may_lose_to(top)
            if is_open and (supported := rounds.supported(top)) is not top:
                other = rival_of(top := supported)
            contends = other is None or other.may_lose_to(top)
            fits, chosen = walk_down(problem, rounds, rounds.pruned(top)) if contends else ([], top)
        with problem.progress.stage("final refit", None):
            if other is None or (contends and other.loses_to(chosen)):
                fit.submodels, final = finish_sparse(problem, rounds, fits, chosen)
                fit.warm_start = WarmStart(layout, network=final.network)
                fit.endings = [Ending("sparse search", "its network was kept")]
            else:
                sizes, (final,) = other.result.finish()
                fit.submodels, fit.has_fixed_units = [size for (size,) in sizes], True
                fit.warm_start, fit.endings = other.result.warm_start, other.result.endings
            fit.network = final.network
            fit.record("final", 1, final.training_deviance)
        return fit

    def _basis(self, problem: Problem, order: int) -> BasisFit | None:
        work = partial(search_basis, problem, order, self.sparsity)
        return problem.checkpoint.step(
            "basis", work, BasisFit, ChosenBlock, Ending, Readout, Sample
        )

    def _by_basis_alone(
        self, problem: Problem, order: int, train: DeviceRows, held: DeviceRows
    ) -> FitResult:
        with problem.progress.stage("grow and prune", None):
            basis = self._basis(problem, order)
        if basis is None:
            constant = FitResult.of_outputs([FitResult(network) for network in problem.constants()])
            return replace(
                constant, endings=[Ending("basis search", "nothing stood out of the noise")]
            )
        with problem.progress.stage("final refit", None):
            result = BasisResult(problem, basis, train, held)
            sizes, chosen = result.finish()
        by_output = zip(chosen, zip(*sizes, strict=True), strict=True)
        fits = [FitResult(final.network, submodels=list(own)) for final, own in by_output]
        fits[0].record("final", 1, chosen[0].training_deviance)
        return replace(
            FitResult.of_outputs(fits),
            has_fixed_units=True,
            warm_start=result.warm_start,
            endings=result.endings,
        )


def _report(problem: Problem, fit: FitResult, stage: str, scored: ScoredFit) -> None:
    fit.network = scored.fitted.network
    fit.record(stage, 1, scored.training_deviance)
    problem.progress.advance(1, f"{scored.n_components} components, {fit.network.n_units} units")
