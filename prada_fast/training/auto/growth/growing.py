"""Grows units on all the rows, for as long as held-out folds confirm them; then prunes them.

A round screens the residuals, adds bundles to the terms that promise most, and trains every weight
of every bundle. The proposal stays as it is, as the rows' offset.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from prada_fast.data.features.layout import FeatureSet
from prada_fast.engine.bundles import UNITS, W2, Bundle, PackedBundles
from prada_fast.engine.shares import base_scores
from prada_fast.network import Array, Network
from prada_fast.training import budgets, choices
from prada_fast.training.auto.growth.assembling import network_of
from prada_fast.training.auto.growth.inputs import Axes, Inputs
from prada_fast.training.auto.growth.picking import Pick, Picker
from prada_fast.training.auto.growth.rows import WorkingRows
from prada_fast.training.auto.growth.screening import LEAST_Z, Promise, Screen
from prada_fast.training.auto.growth.seeding import new_bundle
from prada_fast.training.endings import Ending
from prada_fast.training.problem import Problem

STAGE = "growth on all rows"
NO_SIGNAL = Ending(STAGE, "the residuals showed nothing more")
NO_GAIN = Ending(STAGE, "the held-out rows gained little more")
NO_ROOM = Ending(STAGE, f"it reached the limit of {UNITS * budgets.MAX_BUNDLES:,} units", True)
NO_TIME = Ending(STAGE, f"it reached the limit of {budgets.GROWTH_ROUNDS} rounds", True)


class Grown(NamedTuple):
    networks: list[Network]  # the proposal with the new units, by output; empty if there are none
    ending: Ending
    steps: int = 0
    held_share: float = (
        1.0  # of the proposal's held-out deviance, before those rows were trained on
    )
    held_shift: float = 0.0  # how much further out a quantile lay on those rows than on the others


@dataclass(eq=False)
class Output:
    """What has been grown for one of the loss's outputs."""

    place: int
    n_screened: int
    scores: Array  # of its bundles, on the held-out rows
    bundles: list[Bundle] = field(default_factory=list)
    promises: list[Promise] = field(default_factory=list)  # by bundle
    priorities: dict[FeatureSet, float] = field(default_factory=dict)  # when last screened
    refused: set[FeatureSet] = field(default_factory=set)
    rests: dict[FeatureSet, int] = field(default_factory=dict)  # until which round it is not tried
    rounds: int = 0
    idle_rounds: int = 0
    paid_for: float = np.inf  # how many bundles the last confirmed round's gain would pay for
    is_widening: bool = False  # more bundles pay too little, so only terms without any get one
    ending: Ending | None = None


def _visits(n_rows: int, most_epochs: float, rows: int, least_epochs: float) -> float:
    return float(np.clip(rows, least_epochs * n_rows, most_epochs * n_rows))


class Growth:
    def __init__(
        self,
        problem: Problem,
        networks: Sequence[Network],
        inputs: Inputs,
        sparsity: float,
        reference: float,
    ) -> None:
        """`reference` is the share of the proposal's deviance that counts as all of the error."""
        self._problem, self._networks, self._inputs = problem, networks, inputs
        self._sparsity, self._rng = sparsity, np.random.default_rng(0)  # the same for every seed
        self._rows = rows = WorkingRows(problem, networks, inputs)
        self._axes = Axes(inputs, rows.sample.x, problem.most_steps)
        self._screen = Screen(rows, inputs, self._axes, problem.layout)
        self._x = rows.sample.x[:: -(-len(rows.sample.x) // budgets.PLACING_ROWS)].copy(order="F")
        self._proposed = [term for own in networks for term in problem.layout.components(own)]
        first = min(rows.n_rows, budgets.FIRST_SCREEN_ROWS)
        self._outputs = [
            Output(place, first, np.zeros(len(rows.held.y))) for place in range(rows.n_outputs)
        ]
        self._batch = int(np.clip(2 ** round(math.log2(rows.n_rows) / 2 + 0.5), *budgets.BATCHES))
        self._picker, self._reference = Picker(problem, self._x, sparsity), reference
        # Every output gets the others' units too.
        self._most_bundles = max(budgets.MAX_BUNDLES // rows.n_outputs, 1)
        self._steps, self._held_gain = 0, 0.0

    def run(self) -> Grown:
        if len(np.unique(self._rows.held.x[:, -1])) < 2:
            return Grown([], Ending(STAGE, "there are too few folds to confirm more", True))
        before = self._rows.held_deviance()
        for _ in range(budgets.GROWTH_ROUNDS):
            for output in (own for own in self._outputs if not own.ending):
                self._round(output)
        share, shift = 1 - self._held_gain / (before or 1.0), self._held_shift()
        for output in (own for own in self._outputs if own.bundles):
            self._prune(output)
        endings = (own.ending or NO_TIME for own in self._outputs)
        ending = max(endings, key=lambda own: own.is_cut_short)
        if not any(bundle.theta[W2].any() for own in self._outputs for bundle in own.bundles):
            return Grown([], ending)
        return Grown(
            [self._assembled(own) for own in self._outputs], ending, self._steps, share, shift
        )

    @property
    def _terms(self) -> list[FeatureSet]:
        grown = (own.term for output in self._outputs for own in output.promises)
        return list(dict.fromkeys([*grown, *self._proposed]))

    def _round(self, output: Output) -> None:
        if not (picks := self._picks(output)):
            output.ending = NO_GAIN if output.is_widening else NO_SIGNAL
            return
        rows, inputs, promises = self._rows, self._inputs.of_feature, [p.promise for p in picks]
        context = self._axes, self._x, rows.n_trained, self._rng
        new = [new_bundle(p, [inputs[f] for f in p.promise.term], *context) for p in picks]
        visits = _visits(rows.n_rows, *budgets.ROUND_VISITS)
        bundles = [*output.bundles, *new]
        bundles = self._trained(output, bundles, visits, rows.first_fold)
        before, scores = (
            self._by_fold(output.place, output.scores),
            self._held_scores(output.place, bundles),
        )
        gains = before - self._by_fold(output.place, scores)
        error = gains.std() * len(gains) ** 0.5
        least = choices.BUNDLE_COST * self._sparsity * len(new) * self._reference * before.sum()
        is_sure = min(own.z for own in promises) > choices.SURE_Z
        if is_confirmed := gains.sum() > (-1 if is_sure else 1) * choices.CONFIRMING_ERRORS * error:
            output.bundles, self._held_gain = bundles, self._held_gain + gains.sum()
            output.scores, output.paid_for = scores, len(new) * gains.sum() / (least + 1e-300)
            output.promises += [own._replace(cells=np.zeros(0)) for own in promises]
            self._screen.bins |= {own.term: own.bins for own in promises}
            rows.publish(output.place, bundles)
        else:
            output.refused |= self._blamed(output, promises, bundles[-len(new) :], before.sum())
        output.idle_rounds += not is_confirmed or gains.sum() < least
        # A gain that is hardly measured may be larger than it looks.
        hoped = gains.sum() + error * (gains.sum() < 2 * error)
        output.is_widening |= is_confirmed and hoped < least
        if output.idle_rounds == budgets.GROWTH_PATIENCE:
            output.ending = NO_GAIN
        elif len(output.bundles) >= self._most_bundles:
            output.ending = NO_ROOM
        self._problem.progress.advance(1, f"{len(self._terms)} terms")

    def _blamed(
        self, output: Output, promises: list[Promise], new: list[Bundle], before: float
    ) -> set[FeatureSet]:
        """Return the terms whose new bundles do harm by themselves, or else the least useful."""
        rows = self._rows.held_rows(output.place)
        each = (self._held_scores(output.place, [bundle]) for bundle in new)
        # Each is centred, as the others would have had it.
        alone = [self._by_fold(output.place, output.scores + s - rows.mean(s)).sum() for s in each]
        least = min(before, max(alone))
        return {promise.term for promise, own in zip(promises, alone, strict=True) if own >= least}

    def _picks(self, output: Output) -> list[Pick]:
        """Each look takes more rows, since what is left is fainter. The last takes them all."""
        packed, terms = PackedBundles.of(output.bundles), self._terms
        known = {*terms, *((feature,) for term in terms for feature in term)}
        # Each round gains about half as much for a bundle as the one before.
        room = round(min(len(output.bundles) * choices.GROWTH_SHARE, output.paid_for / 2))
        room = min(max(room, choices.FIRST_BUNDLES), self._most_bundles - len(output.bundles))
        spent = output.refused | {own.term for own in output.promises if output.is_widening}
        offers = [t for t in self._screen.offers(terms, self._problem.order) if t not in spent]
        offers.sort(key=lambda t: -output.priorities.get(t, np.inf) if t[1:] else -np.inf)
        tried = [term for term in offers if output.rests.get(term, 0) <= output.rounds]
        output.rounds += 1
        while True:
            seen = output.n_screened
            # On a table that is not large, the search has screened the same rows.
            passes = max(budgets.AMPLE_ROWS // seen * self._problem.is_large, 1)
            promises = self._screen.promises(tried, packed, output.place, seen, passes)
            output.priorities |= {promise.term: promise.priority for promise in promises}
            faint = (own.term for own in promises if own.z < LEAST_Z)
            output.rests |= dict.fromkeys(faint, output.rounds + budgets.RESTING_ROUNDS)
            picks = self._picker(promises, known, room, output.is_widening)
            factor = budgets.SCREEN_GROWTH if picks else budgets.SCREEN_LEAP
            most = max(budgets.AMPLE_ROWS, seen) if picks or output.is_widening else np.inf
            output.n_screened = round(min(factor * seen, self._rows.n_rows, most))
            if picks or (seen == output.n_screened and (tried == offers or output.is_widening)):
                return picks
            tried = offers

    def _trained(
        self,
        output: Output,
        bundles: list[Bundle],
        visits: float,
        first_fold: int,
        penalty: Array | None = None,
    ) -> list[Bundle]:
        levels = max(link.levels for bundle in bundles for link in bundle.links)
        visits = max(visits, budgets.LEAST_LEVEL_VISITS * levels)
        steps = max(math.ceil(visits / self._batch), budgets.LEAST_STEPS)
        self._steps += steps
        return self._rows.shares.trained(
            output.place,
            bundles,
            batch=self._batch,
            horizon=steps,
            rate=choices.GROWTH_RATE,
            fold_column=self._inputs.fold_column,
            first_fold=first_fold,
            penalty=penalty,
        )

    def _held_scores(self, output: int, bundles: Sequence[Bundle]) -> Array:
        rows = self._rows.held_rows(output)
        return self._rows.engine.bundle_scores(PackedBundles.of(bundles), rows).astype(float)

    def _by_fold(self, output: int, scores: Array) -> Array:
        """Return the held-out rows' deviance, summed by fold."""
        rows = self._rows.held_rows(output)
        scores = scores if rows.offset is None else scores + rows.offset
        deviances = self._rows.engine.loss.deviance(rows.target, scores)
        folds = rows.x[:, -1].astype(int)
        sums = np.bincount(folds, deviances * (1 if rows.weight is None else rows.weight))
        return sums[np.bincount(folds) > 0]

    def _held_shift(self) -> float:
        """Growth hugs its own rows, so their quantile is too near."""
        loss, packed = self._rows.engine.loss, PackedBundles.of(self._outputs[0].bundles)
        if not loss.has_corner:
            return 0.0
        engine, sample, moves = self._rows.engine, self._rows.sample, []
        trained = sample.take(np.flatnonzero(sample.x[:, -1] >= self._rows.first_fold))
        for own in (self._rows.held, trained):
            base, grown = base_scores(own), engine.bundle_scores(packed, engine.load(own.x))
            before, after = (loss.best_shift(own.y, s, own.weight)[0] for s in (base, base + grown))
            moves.append(after - before)
        return float(moves[0] - moves[1])

    def _prune(self, output: Output) -> None:
        """The adaptive lasso, by proximal steps. Every row trains now, at least once."""
        rows, w2 = self._rows, np.array([bundle.theta[W2] for bundle in output.bundles])
        noises = np.array([promise.noise for promise in output.promises])
        price = choices.COLUMN_COST * self._reference * self._screen.dispersion
        price = self._sparsity * (price + choices.UNIT_PRICE * noises / rows.n_rows)
        visits = _visits(rows.n_rows, *budgets.FINAL_VISITS)
        penalty = price[:, None] / (np.abs(w2) + 1e-12)
        output.bundles = self._trained(output, output.bundles, visits, 0, penalty)
        rows.publish(output.place, output.bundles)

    def _assembled(self, output: Output) -> Network:
        base, inputs = self._networks[output.place], self._inputs.of_feature
        grown = [
            network_of(bundle, [inputs[f] for f in promise.term], base.n_columns)
            for promise, bundle in zip(output.promises, output.bundles, strict=True)
            if bundle.theta[W2].any()
        ]
        return Network.summed([base, *grown], [1.0] * (1 + len(grown)))
