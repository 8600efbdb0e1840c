"""Works out what the members leave unexplained of each promising block."""

import math
from dataclasses import dataclass
from itertools import groupby

import numpy as np

from prada_fast.network import Array
from prada_fast.training.auto.basis.candidates import Candidate, Candidates
from prada_fast.training.auto.basis.design import Block
from prada_fast.training.auto.basis.dictionary import Key
from prada_fast.training.auto.basis.posterior import best_ridge
from prada_fast.training.auto.basis.regression import Regression

RIVALRY = 0.05  # a block waits for the next round if it gains under this share of the best
PROMISE = 0.5  # a block whose rough gain is this share of its cost is tried in full
SPARE_WORK = 1.5e9  # and so are the next best, for this many multiply-adds in a round


@dataclass(eq=False)
class Trial:
    """A candidate within one round, with what the members explain taken out of it."""

    block: Block
    columns: Array
    cross: Array
    whitened: Array
    pull: Array
    profit: float = 0.0
    seen: int = 0  # how many of the round's new members it knows of

    @property
    def overlap(self) -> Array:
        return self.block.gram - self.whitened.T @ self.whitened


def make_trials(fit: Regression, candidates: Candidates, keys: list[Key]) -> list[Trial]:
    design = fit.design
    known = [candidates.known.setdefault(key, Candidate()) for key in keys]
    built = design.each(lambda i: design.block(keys[i], known[i].block), range(len(keys)))
    for candidate, (block, _) in zip(known, built, strict=True):
        if candidate.block is None or candidate.epoch != fit.epoch:
            candidate.epoch = fit.epoch
            candidate.block, candidate.cross = block, np.zeros((0, block.width))
        candidate.round, candidate.squares = candidates.round, 0.0
    usable = _promising(fit, candidates, built)
    for unused in set(range(len(built))).difference(usable):  # columns are most of the memory
        built[unused] = built[unused][0], np.zeros(0)
    trials, places = [], fit.places
    explained = fit.posterior.root @ fit.pull

    def stored_then(i: int) -> int:
        return len(known[i].cross)

    # One wide product is far quicker than many narrow ones.
    for _, alike in groupby(sorted(usable, key=stored_then), stored_then):
        group = list(alike)
        columns = np.vstack([built[i][1] for i in group])
        cross = fit.extend(np.hstack([known[i].cross for i in group]), columns)
        whitened = fit.posterior.whitened(cross[places])
        pull = design.product(columns, fit.target) - explained @ whitened
        start = 0
        for i in group:
            block, own = built[i][0], slice(start, start + built[i][0].width)
            known[i].cross, start = cross[:, own], own.stop
            trials.append(Trial(block, built[i][1], cross[:, own], whitened[:, own], pull[own]))
    return trials


def _promising(
    fit: Regression, candidates: Candidates, built: list[tuple[Block, Array]]
) -> list[int]:
    """Products with all the members are dear, so first judge blocks beside their own term's.
    That understates a gain where other terms are correlated."""
    design = fit.design
    own = {term: fit.own_posterior(term) for term in {block.key.term for block, _ in built}}
    squares = fit.relative_noise()

    def rough_gain(place: int) -> float:
        block, columns = built[place]
        mates = [m.places for key, m in fit.members.items() if key.term == block.key.term]
        cross = [design.product(fit.columns[p[0] : p[-1] + 1], columns) for p in mates]
        whitened = own[block.key.term][1].root @ np.vstack([block.gram[:0], *cross])
        pull = design.product(columns, fit.residuals)
        gain, ridge = best_ridge(block.gram - whitened.T @ whitened, pull, fit.noise)
        leverages = (1 / (block.sizes + ridge)).astype("f") @ columns[:, : design.n] ** 2
        noisiness = float(leverages @ squares / leverages.sum())
        candidates.known[block.key].noisiness = max(noisiness, 1)
        return gain

    usable = [place for place, (block, _) in enumerate(built) if block.width]
    gains = design.each(rough_gain, usable)
    promises = {}
    for place, gain in zip(usable, gains, strict=True):
        block = built[place][0]
        candidates.known[block.key].squares = max(gain, 0) * fit.noise
        least = max(candidates.cost(block.key, block.width, fit.members), RIVALRY * max(gains))
        promises[place] = gain / least if block.key.level else math.inf
    promising, spare = [], SPARE_WORK
    for place in sorted(usable, key=lambda place: -promises[place]):
        block = built[place][0]
        if promises[place] < PROMISE:
            missing = fit.stored - len(candidates.known[block.key].cross)
            if (spare := spare - block.width * (missing * design.n + fit.stored**2)) < 0:
                break
        promising.append(place)
    return promising
