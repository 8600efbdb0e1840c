"""The default fit's sequence: propose, condense, and fit to all the rows."""

from dataclasses import replace
from functools import partial
from typing import ClassVar

from sklearn.base import BaseEstimator

from prada_fast.training.auto.basis.readout import Readout
from prada_fast.training.auto.basis.result import BasisResult
from prada_fast.training.auto.basis.sampling import Sample
from prada_fast.training.auto.basis.search import BasisFit, search_basis
from prada_fast.training.auto.condensing.stage import condense
from prada_fast.training.auto.growth.stage import on_all_rows
from prada_fast.training.checks import POSITIVE
from prada_fast.training.endings import Ending
from prada_fast.training.problem import ChosenBlock, FitResult, Problem, WarmStart
from prada_fast.training.workers import workers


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
            # A large table's smaller models are made from its grown one.
            sizes = problem.needs_sizes and not problem.is_large
            proposal = self._run(replace(problem, needs_sizes=sizes))
            return on_all_rows(problem, proposal, self.sparsity)

    def _run(self, problem: Problem) -> FitResult:
        propose = partial(search_basis, problem, problem.order, self.sparsity)
        records = BasisFit, ChosenBlock, Ending, Readout, Sample
        with problem.progress.stage("grow and prune", None):
            basis = problem.checkpoint.step("basis", propose, *records)
        if basis is None:
            constant = FitResult.of_outputs([FitResult(network) for network in problem.constants()])
            return replace(
                constant, endings=[Ending("basis search", "nothing stood out of the noise")]
            )
        if (fit := condense(problem, basis, self.sparsity)) is None:
            fit = _with_fixed_units(problem, basis)
        else:
            fit.endings = [
                basis.ending,
                Ending("condensing", "its network replaced the fixed units"),
            ]
        return replace(fit, warm_start=WarmStart(problem.layout, basis.blocks))


def _with_fixed_units(problem: Problem, basis: BasisFit) -> FitResult:
    with problem.progress.stage("final refit", None):
        result = BasisResult(problem, basis, *problem.split())
        sizes, chosen = result.finish()
    by_output = zip(chosen, zip(*sizes, strict=True), strict=True)
    fits = [FitResult(final.network, submodels=list(own)) for final, own in by_output]
    fits[0].record("final", 1, chosen[0].training_deviance)
    return replace(FitResult.of_outputs(fits), has_fixed_units=True, endings=result.endings)
