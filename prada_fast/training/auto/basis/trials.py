"""Works out what the members leave unexplained of each promising block."""

import math
from collections import defaultdict
from dataclasses import dataclass
from itertools import groupby
from typing import NamedTuple

import numpy as np

from prada_fast.network import Array
from prada_fast.training.auto.basis.candidates import Candidate, Candidates
from prada_fast.training.auto.basis.design import Block, Built
from prada_fast.training.auto.basis.dictionary import Key
from prada_fast.training.auto.basis.posterior import best_ridge
from prada_fast.training.auto.basis.regression import Regression

RIVALRY = 0.05  # a block waits for the next round if it gains under this share of the best
PROMISE = 0.5  # a block whose rough gain is this share of its cost is tried in full
SPARE_WORK = 8e8  # and so are the next best, for this many multiply-adds in a round
RIDGE_MARGIN = 2.0  # beside all the members, a block's ridge may be so many times smaller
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
    means: Array
    gain: float
    ridge: float


def make_trials(fit: Regression, candidates: Candidates, keys: list[Key]) -> list[Trial]:
    design, known = fit.design, {key: candidates.known.setdefault(key, Candidate()) for key in keys}
    rough = _promising(fit, candidates, _rough_trials(fit, known))
    for candidate in known.values():
        candidate.round = candidates.round
    for trial in rough:
        known[trial.block.key].cross = _kept_products(known[trial.block.key], trial.block.width)

    def stored_then(trial: _Rough | Built) -> int:
        return len(known[trial.block.key].cross)

    rough.sort(key=stored_then)
    columns = np.empty((sum(trial.block.width for trial in rough), len(design.root)), np.float32)
    built = design.built([trial[:2] for trial in rough], columns, fit.relative_noise())
    for trial, (block, _, noisy_sizes) in zip(rough, built, strict=True):
        leverages = 1 / (block.sizes + trial.ridge)
        noisiness = (leverages @ noisy_sizes).item() / (leverages @ block.sizes + 1e-300)
        known[block.key].noisiness = max(float(noisiness), 1)
    # One wide product is far quicker than many narrow ones.
    parts, start = [np.zeros((fit.stored, 0))], 0
    for _, alike in groupby(built, stored_then):
        earlier = np.hstack([known[own.block.key].cross for own in alike])
        parts.append(fit.extend(earlier, columns[start : (start := start + earlier.shape[1])]))
    cross = np.hstack(parts)
    whitened = fit.posterior.whitened(cross[fit.places])
    pull = design.shared_product(columns, fit.target) - fit.posterior.root @ fit.pull @ whitened
    trials, start = [], 0
    for block, own, _ in built:
        span = slice(start, start := start + block.width)
        known[block.key].cross = cross[:, span].copy()
        trials.append(Trial(block, own, cross[:, span], whitened[:, span], pull[span]))
    return trials


def _rough_trials(fit: Regression, known: dict[Key, Candidate]) -> list[_Rough]:
    mates = defaultdict(list)
    for key, member in fit.members.items():
        mates[key.term].append(fit.columns[member.places[0] : member.places[-1] + 1])
    roots = {term: fit.own_posterior(term).root for term in {key.term for key in known}}
    others = [[*mates[key.term], fit.residuals[None]] for key in known]
    found = []
    for block, means, cross in fit.design.examined(
        [c.block or k for k, c in known.items()], others
    ):
        own = known[block.key]
        if own.block is None or own.epoch != fit.epoch:
            own.epoch, own.block, own.cross = fit.epoch, block, np.zeros((0, block.width))
        own.squares = 0.0
        if block.width:
            whitened = roots[block.key.term] @ cross[:, :-1].T
            gain, ridge = best_ridge(block.gram - whitened.T @ whitened, cross[:, -1], fit.noise)
            own.squares = max(gain, 0) * fit.noise
            width = block.useful_width(min(ridge, block.sizes[0] * WEAKEST) / RIDGE_MARGIN)
            found.append(_Rough(block.first(width), means, gain, ridge))
    return found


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
