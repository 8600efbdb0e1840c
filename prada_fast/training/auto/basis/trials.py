"""Works out what the members leave unexplained of each promising block."""

import math
from dataclasses import dataclass
from itertools import groupby
from typing import NamedTuple

import numpy as np

from prada_fast.network import Array
from prada_fast.training.auto.basis.candidates import Candidate, Candidates
from prada_fast.training.auto.basis.design import Block
from prada_fast.training.auto.basis.dictionary import Key
from prada_fast.training.auto.basis.posterior import Posterior, best_ridge
from prada_fast.training.auto.basis.regression import Regression
from prada_fast.training.workers import each

RIVALRY = 0.05  # a block waits for the next round if it gains under this share of the best
PROMISE = 0.5  # a block whose rough gain is this share of its cost is tried in full
SPARE_WORK = 1.5e9  # and so are the next best, for this many multiply-adds in a round
RIDGE_MARGIN = 4.0  # beside all the members, a block's ridge may be so many times smaller
WEAKEST = (
    0.1  # of its largest size: a block that gains nothing by itself keeps this ridge's columns
)


@dataclass(eq=False)
class Trial:
    """A candidate within one round, with what the members explain taken out of it."""

    block: Block
    columns: Array
    cross: Array
    whitened: Array
    pull: Array
    profit: float = 0.0
    best: tuple[float, float] | None = None  # the gain and the ridge, as things stand
    seen: int = 0  # how many of the round's new members it knows of

    @property
    def overlap(self) -> Array:
        return self.block.gram - self.whitened.T @ self.whitened


class _Rough(NamedTuple):
    """A block as judged beside its own term's members, since products with all of them are dear.
    That understates a gain where other terms are correlated."""

    block: Block  # without the columns that it will not need
    outputs: Array
    gain: float
    ridge: float


def make_trials(fit: Regression, candidates: Candidates, keys: list[Key]) -> list[Trial]:
    design, known = fit.design, {key: candidates.known.setdefault(key, Candidate()) for key in keys}
    own = {term: fit.own_posterior(term) for term in {key.term for key in keys}}
    # The widest first, so that the threads end together.
    keys = sorted(keys, key=lambda key: -key.level)
    rough = each(lambda key: _rough_trial(fit, key, known[key], own[key.term]), keys)
    for candidate in known.values():
        candidate.round = candidates.round
    rough = _promising(fit, candidates, [trial for trial in rough if trial.block.width])
    squares = fit.relative_noise()
    built = each(lambda trial: _built(fit, trial, known[trial.block.key], squares), rough)
    del rough  # columns are most of the memory
    trials, places = [], fit.places
    explained = fit.posterior.root @ fit.pull

    def stored_then(pair: tuple[Block, Array]) -> int:
        return len(known[pair[0].key].cross)

    # One wide product is far quicker than many narrow ones.
    for _, alike in groupby(sorted(built, key=stored_then), stored_then):
        blocks, parts = zip(*alike, strict=True)
        columns = np.vstack(parts)
        cross = fit.extend(np.hstack([known[block.key].cross for block in blocks]), columns)
        whitened = fit.posterior.whitened(cross[places])
        pull = design.product(columns, fit.target) - explained @ whitened
        start = 0
        for block in blocks:
            span = slice(start, start := start + block.width)
            known[block.key].cross = cross[:, span]
            trials.append(
                Trial(block, columns[span], cross[:, span], whitened[:, span], pull[span])
            )
    return trials


def _rough_trial(fit: Regression, key: Key, known: Candidate, own: Posterior) -> _Rough:
    design = fit.design
    block, outputs = design.unmixed(key, known.block)
    if known.block is None or known.epoch != fit.epoch:
        known.epoch, known.block, known.cross = fit.epoch, block, np.zeros((0, block.width))
    if not block.width:
        known.squares = 0.0
        return _Rough(block, outputs, 0.0, 0.0)
    mates = (m.places for other, m in fit.members.items() if other.term == key.term)
    cross = [design.product(fit.columns[p[0] : p[-1] + 1], outputs) for p in mates]
    whitened = own.root @ np.vstack([np.zeros((0, len(outputs))), *cross]) @ block.mixture
    pull = design.product(outputs, fit.residuals) @ block.mixture
    gain, ridge = best_ridge(block.gram - whitened.T @ whitened, pull, fit.noise)
    known.squares = max(gain, 0) * fit.noise
    width = block.useful_width(min(ridge, block.sizes[0] * WEAKEST) / RIDGE_MARGIN)
    return _Rough(block.first(width), outputs, gain, ridge)


def _built(fit: Regression, rough: _Rough, known: Candidate, squares: Array) -> tuple[Block, Array]:
    block, columns = fit.design.mixed(rough.block, rough.outputs)
    leverages = (1 / (block.sizes + rough.ridge)).astype("f") @ columns[:, : fit.design.n] ** 2
    known.noisiness = max(float(leverages @ squares / leverages.sum()), 1)
    known.cross = _kept_products(known, block.width)
    return block, columns


def _kept_products(known: Candidate, width: int) -> Array:
    return known.cross[:, :width] if known.cross.shape[1] >= width else np.zeros((0, width))


def _promising(fit: Regression, candidates: Candidates, trials: list[_Rough]) -> list[_Rough]:
    rivalled = RIVALRY * max((trial.gain for trial in trials), default=0)

    def promise(trial: _Rough) -> float:
        key = trial.block.key
        cost = candidates.cost(key, candidates.known[key].width, fit.members)
        return trial.gain / max(cost, rivalled) if key.level else math.inf

    promising, spare = [], SPARE_WORK
    for own, trial in sorted(((promise(t), t) for t in trials), key=lambda pair: -pair[0]):
        if own < PROMISE:
            width = trial.block.width
            missing = fit.stored - len(_kept_products(candidates.known[trial.block.key], width))
            if (spare := spare - width * (missing * fit.design.n + fit.stored**2)) < 0:
                break
        promising.append(trial)
    return promising
