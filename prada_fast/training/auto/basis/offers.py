"""Chooses the blocks that a round tries: new terms, and finer blocks for those in use."""

from collections.abc import Iterable
from functools import partial
from itertools import islice

import numpy as np

from prada_fast.training.auto.basis.candidates import Candidates
from prada_fast.training.auto.basis.dictionary import SEVERAL, Key
from prada_fast.training.auto.basis.regression import Regression
from prada_fast.training.auto.basis.screening import Screen

MAIN_ROUNDS, PAIR_ROUNDS = 2, 4  # a head start, so that no term takes what a simpler one can hold
NEW_LINES, NEW_MAINS, NEW_PAIRS, NEW_TRIPLES = 64, 24, 14, 6  # tried in one round
LIKELIEST = 3  # of those interactions
FINER_COLUMNS = 600  # tried in one round, of finer blocks for the terms in use
DEAR_LEVEL, SPENT = 5, 0.45  # so wide a block is tried only once this much of the last is in use


def offered_blocks(
    fit: Regression, candidates: Candidates, screen: Screen, max_order: int, is_last_look: bool
) -> list[Key]:
    """On a last look, the strongest interactions may skip a level: a map can have fine detail
    and none of middling size."""
    dictionary = fit.design.dictionary
    strengths = {t: np.sum(fit.pull[s] * fit.weights[s]) for t, s in fit.term_spans().items()}
    live = sorted(strengths, key=lambda term: -abs(strengths[term]))
    used = list(dict.fromkeys(feature for term in live for feature in term))
    idle = [feature for feature in screen.mains(fit.pulls) if feature not in used]
    first_keys = ([k for k in dictionary.main_keys(f) if _is_first(k)] for f in idle)
    due_mains = filter(None, (list(candidates.due(keys)) for keys in first_keys))
    offers = [key for keys in islice(due_mains, NEW_MAINS) for key in keys]
    # A line costs little to try, and a correlated feature may have hidden it until now.
    lines = (dictionary.main_keys(feature)[0] for feature in used + idle[:NEW_LINES])
    offers += [key for key in lines if not key.level and key not in fit.members]
    next_up = partial(_next, fit, candidates)
    finer = [key for feature in used for key in next_up(dictionary.main_keys(feature), 1, 2)]
    if candidates.round >= MAIN_ROUNDS:
        for place, term in enumerate(term for term in live if len(term) > 1):
            finer += next_up(dictionary.ridge_keys(term), 1 + (is_last_look and place < LIKELIEST))
        order = max_order if candidates.round >= PAIR_ROUNDS else min(max_order, 2)
        ranked = screen.interactions(fit.pulls, order, used + idle, live)
        for terms, count in zip(ranked, (NEW_PAIRS, NEW_TRIPLES), strict=True):
            new = (Key(term, SEVERAL, 1) for term in terms if term not in live)
            due = list(islice(candidates.due(new), count))
            sharper = range(2, fit.caution.entry_levels + 1)
            offers += due + [
                key._replace(level=level) for key in due[:LIKELIEST] for level in sharper
            ]
    room = FINER_COLUMNS
    for key in sorted(candidates.due(finer), key=lambda key: (-candidates.hope(key), key.level)):
        if room > 0:
            offers.append(key)
            room -= dictionary.units(key).size
    return list(dict.fromkeys(offers))


def _next(
    fit: Regression, candidates: Candidates, keys: Iterable[Key], reach: int, reach_alone: int = 0
) -> list[Key]:
    """Return those within `reach` levels of a member, or of a block that nearly became one.
    `reach_alone` is for the blocks of one column."""
    keys, top = list(keys), {}
    for key in keys:
        known = candidates.known.get(key)
        if key in fit.members or (known and known.squares > 4 * fit.noise):
            top[key.column] = key.level
    near = (
        k
        for k in keys
        if k.level <= top.get(k.column, 0) + (reach_alone if k.column >= 0 else reach)
    )
    return [key for key in near if key.level < DEAR_LEVEL or _is_spent(fit, key)]


def _is_spent(fit: Regression, key: Key) -> bool:
    """Whether the data have used up most of the block below this one."""
    span = fit.block_spans().get(key._replace(level=key.level - 1))
    return span is not None and fit.posterior.freedom[span].mean() > SPENT


def _is_first(key: Key) -> bool:
    return key.level <= 2 and key.column != SEVERAL
