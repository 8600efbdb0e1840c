"""Composes the steps of condensing, and decides whether its network replaces the proposal."""

import math
from dataclasses import replace

import numpy as np

from prada_fast.engine import DeviceRows
from prada_fast.losses import NOISE_FLOOR
from prada_fast.network import Array, Network
from prada_fast.training import budgets, choices
from prada_fast.training.auto.basis.sampling import in_fixed_order
from prada_fast.training.auto.basis.search import BasisFit
from prada_fast.training.auto.condensing.criterion import Search
from prada_fast.training.auto.condensing.finishing import finish
from prada_fast.training.auto.condensing.grow import grow
from prada_fast.training.auto.condensing.lasso import adam_stage, lasso_path, starting_units
from prada_fast.training.auto.condensing.prune import QUICK, THOROUGH, settled
from prada_fast.training.auto.condensing.refit import refit
from prada_fast.training.auto.growth.purifying import Purification
from prada_fast.training.problem import FitResult, HistoryRow, Problem, Submodel


def condense(problem: Problem, basis: BasisFit, sparsity: float) -> FitResult | None:
    """Return None if the proposal stays as it is. A pilot must be small, so it never does."""
    if not (problem.is_pilot or _may_pay(problem, basis)):
        return None
    order, shifts = in_fixed_order(problem.rows), np.zeros(len(problem.rows))
    shifts[basis.sample.places] = basis.shifts[0]
    folds = None if problem.folds is None else problem.folds[order]
    problem = replace(problem, rows=problem.engine.take(problem.rows, order), folds=folds)

    def work() -> tuple[Network | None, list[HistoryRow]]:
        stage = Condensing(problem, basis, shifts[order], sparsity)
        is_kept = (stage.run() and stage.is_confirmed()) or problem.is_pilot
        return stage.fit.network if is_kept else None, stage.fit.history

    with problem.progress.stage("condense", None):
        network, history = problem.checkpoint.step("condense", work, HistoryRow)
    if network is None:
        return None
    with problem.progress.stage("final refit", None):
        sizes = finish(problem, network)
    most = math.inf if problem.max_components is None else problem.max_components
    chosen = next(size for size in sizes if len(problem.layout.components(size.network)) <= most)
    fit = FitResult(chosen.network, history, submodels=sizes)
    fit.record("final", 1, chosen.training_deviance)
    return fit


def _may_pay(problem: Problem, basis: BasisFit) -> bool:
    """The criterion needs one score with curvature. It cannot tell an effect from noise that rows
    share, or a trend from a season."""
    engine, loss, proposal = problem.engine, problem.engine.loss, basis.readouts[0].network
    if loss.n_outputs > 1 or loss.has_corner or problem.shares_noise or problem.has_seasons:
        return False
    if (terms := len(problem.layout.components(proposal))) > budgets.CONDENSED_TERMS:
        return False
    rows = basis.sample.of(engine, problem.rows)
    expected = engine.deviance(proposal, rows) * math.exp(basis.optimism)
    return terms * expected < choices.CONDENSED_NOISE * engine.deviance(problem.constants(), rows)


class Condensing:
    """`shifts` are how far each row, with its fold, has moved its own score in the proposal."""

    def __init__(self, problem: Problem, basis: BasisFit, shifts: Array, sparsity: float) -> None:
        engine, rows, places = problem.engine, problem.rows, problem.training_places
        self._problem, self._basis = problem, basis
        self._proposal = basis.readouts[0].network.compact()
        self.fit = FitResult(self._proposal)
        self._rng = np.random.default_rng(0)  # the fit must not depend on the user's seed
        counts = sorted({min(count, len(places)) for count in budgets.CONDENSING_ROWS})
        parts = (engine.take(rows, places[:count]) for count in counts)
        self._searches = [Search.of(problem, part, sparsity) for part in parts]
        scores = engine.scores(self._proposal, rows) - shifts
        self._left_out = engine.loss.deviance(rows.target, scores)  # the proposal's deviances

    def run(self) -> bool:
        """Return whether the criterion accepts `fit.network` in place of the proposal."""
        problem, first, last = self._problem, self._searches[0], self._searches[-1]
        search = first.without_outliers(self._proposal)
        deviances = self._left_out[problem.training_places[: len(search.rows)]]
        noise = problem.engine.loss.dispersion(float(search.rows.mean(deviances)))
        start = starting_units(search, self._proposal, problem.n_hidden)
        self._record("dense", first, adam_stage(search, start, noise))
        self._record("lasso", first, lasso_path(search, self.fit.network, noise, problem.order))
        self._record("refit", first, settled(search, self.fit.network, QUICK))
        if not all(self._grow_and_prune(search, search is last) for search in self._searches):
            return False
        search = last.without_outliers(self.fit.network)
        # Converge first, or the progress of a trial's refit would be credited to its removal.
        network = refit(search, self.fit.network, 2 * budgets.REFIT_ROUNDS).network
        self._record("prune", last, settled(search, network, THOROUGH))
        lag = self._lag(last)
        # The proposal has paid as much to keep its terms from undoing each other.
        return lag <= -choices.DEAR_SHARE or (lag <= 0 and not self._cancels(first.rows))

    def _cancels(self, rows: DeviceRows) -> bool:
        problem = replace(self._problem, rows=rows, stream=None)
        (whole,), _ = Purification(problem, rows, [Submodel(self.fit.network, np.nan)]).run()
        terms = whole.values(problem.engine, rows)
        most = choices.TOLERATED_CANCELLATION * rows.mean(terms.sum(axis=0) ** 2)
        return bool(rows.mean(terms**2).sum() > most)

    def _grow_and_prune(self, search: Search, is_last: bool) -> bool:
        """Go on until neither helps. Return False if the proposal is out of reach."""
        lags, idle = [self._lag(search)], 0
        for _ in range(budgets.CONDENSING_ROUNDS):
            network = self.fit.network
            if self._problem.is_large and network.n_parameters > budgets.LARGE_MOVING:
                return False
            if not search.has_room(network):
                break
            robust = search.without_outliers(network)
            found = settled(robust, grow(robust, network, self._problem.order, self._rng), QUICK)
            gain = (robust.score(network) - robust.score(found)) / search.n
            self._record("grow", search, found if gain > 0 else network)
            lags.append(self._lag(search))
            if lags[-1] > budgets.CATCH_UP * max(*-np.diff(lags[-3:]), budgets.LEAST_PACE):
                return False
            is_idle = gain < max(search.parameter_penalty / search.n, budgets.MIN_GAIN)
            idle = idle + 1 if is_idle else 0
            if idle == budgets.IDLE_ROUNDS or (not is_last and gain < budgets.EARLY_GAIN):
                break
        return True

    def _lag(self, search: Search) -> float:
        """Return the log of its expected deviance on new rows, over the most that is accepted."""
        network, rows, basis = self.fit.network, search.rows, self._basis
        ours = search.engine.deviance(network, search.validation or rows)
        if search.validation is not None:
            theirs, optimism = search.engine.deviance(self._proposal, search.validation), 0.0
        else:
            theirs = float(rows.mean(self._left_out[self._problem.training_places[: len(rows)]]))
            optimism = choices.MOVING_OPTIMISM * network.n_parameters / search.precision(ours)
            optimism /= ours + NOISE_FLOOR
            optimism -= choices.CHOICE_OPTIMISM * len(basis.blocks[0]) / basis.effective_rows
        ratio = (ours + NOISE_FLOOR) / (theirs + NOISE_FLOOR)
        return math.log(ratio) + optimism - choices.CONDENSED_LOSS

    def is_confirmed(self) -> bool:
        """Ask the held-out rows. The proposal saw our own, so it predicts each as if left out."""
        problem, basis, network = self._problem, self._basis, self.fit.network
        engine, held = problem.engine, problem.split()[1]
        theirs = self._left_out[problem.held_places]
        if problem.validation is not None:
            theirs = engine.row_deviances(self._proposal, held)
        excess = (engine.row_deviances(network, held) - theirs) / (held.mean(theirs) + NOISE_FLOOR)
        error = math.sqrt(held.mean((excess - held.mean(excess)) ** 2) / Search.of(problem, held).n)
        # The rows that the proposal has yet to see will take off some of its error of estimation.
        unseen = 1 - len(basis.sample.places) / problem.all_rows.n_rows
        to_gain = unseen * max(basis.optimism / 2 - network.n_parameters / self._searches[-1].n, 0)
        return bool(
            held.mean(excess) + to_gain <= min(choices.HELD_ERRORS * error, choices.HELD_LOSS)
        )

    def _record(self, stage: str, search: Search, network: Network) -> None:
        self.fit.network = network
        self.fit.record(stage, 1, search.engine.deviance(network, search.rows))
        self._problem.progress.advance(1, f"{network.n_units} units")
