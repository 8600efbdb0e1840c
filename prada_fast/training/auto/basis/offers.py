"""Chooses the blocks that a round tries: new terms, and finer blocks for those in use."""

from collections.abc import Iterable
from functools import partial
from itertools import islice

import numpy as np

from prada_fast.data.features.layout import FeatureSet
from prada_fast.training import budgets, choices
from prada_fast.training.auto.basis.candidates import Candidates
from prada_fast.training.auto.basis.dictionary import SEVERAL, Key
from prada_fast.training.auto.basis.regression import Regression
from prada_fast.training.auto.basis.screening import Screen

DEAR_LEVEL = 5  # its blocks are so wide that they wait until the last level is used up
SPENT = 0.45  # the share of a block's degrees of freedom that counts as used up


def offered_blocks(
    fit: Regression, candidates: Candidates, screen: Screen, max_order: int, is_last_look: bool
) -> list[Key]:
    """On a last look, the strongest interactions may skip a level: a map can have fine detail
    and none of middling size."""
    dictionary = fit.design.dictionary
    strengths = {t: np.sum(fit.moments[s] * fit.weights[s]) for t, s in fit.term_spans().items()}
    live = sorted(strengths, key=lambda term: -abs(strengths[term]))
    used = list(dict.fromkeys(feature for term in live for feature in term))
    idle = [feature for feature in screen.mains(fit.gradients) if feature not in used]
    first_keys = ([k for k in dictionary.main_keys(f) if k.level <= 2] for f in idle)
    due_mains = filter(None, (list(candidates.due(keys)) for keys in first_keys))
    offers = [key for keys in islice(due_mains, budgets.NEW_MAINS) for key in keys]
    # A line costs little to try, and a correlated feature may have hidden it until now.
    lines = (dictionary.main_keys(feature)[0] for feature in used + idle[: budgets.NEW_LINES])
    offers += [key for key in lines if not key.level and key not in fit.members]
    gradients = fit.residuals * fit.design.root[: fit.design.n]
    singles = (key for feature in used + idle for key in dictionary.single_keys(feature, gradients))
    offers += [key for key in singles if key not in fit.members]
    next_up = partial(_next, fit, candidates)
    finer = [key for feature in used for key in next_up(dictionary.main_keys(feature), 2)]
    # A wave in time shows at no coarser level than its own.
    finer += [
        k for f in dictionary.most_steps for k in dictionary.main_keys(f) if k.level < DEAR_LEVEL
    ]
    if candidates.round >= choices.MAIN_ROUNDS:
        for place, term in enumerate(term for term in live if len(term) > 1):
            reach = 1 + (is_last_look and place < budgets.LIKELIEST)
            finer += next_up(dictionary.ridge_keys(term), reach)
        order = max_order if candidates.round >= choices.PAIR_ROUNDS else min(max_order, 2)
        for scores in screen.interactions(fit.gradients, order, used + idle, live):
            offers += _new_interactions(fit, candidates, scores, live, is_last_look)
    room = budgets.FINER_COLUMNS
    for key in sorted(candidates.due(finer), key=lambda k: (-candidates.priority(k), k.level)):
        if room > 0:
            offers.append(key)
            room -= dictionary.units(key).size
    return list(dict.fromkeys(offers))


def _new_interactions(
    fit: Regression,
    candidates: Candidates,
    scores: dict[FeatureSet, float],
    live: list[FeatureSet],
    is_last_look: bool,
) -> list[Key]:
    """`scores` are the screen's, for one order. It overlooks what other interactions half explain,
    so its word against a term counts only once a round of full trials has found none."""
    is_pair = all(len(term) == 2 for term in islice(scores, 1))
    new = (Key(term, SEVERAL, 1) for term in scores if term not in live)
    due = list(islice(candidates.due(new), budgets.NEW_PAIRS if is_pair else budgets.NEW_LARGER))
    # Sharp blocks are the dearest trials.
    is_cheap = len(fit.places) < budgets.CHEAP_COLUMNS
    sharp = budgets.LIKELIEST * (is_last_look or is_cheap)
    if candidates.round > choices.MAIN_ROUNDS and all(len(term) == 1 for term in live):
        shown = sum(scores[key.term] > budgets.PROMISE * candidates.entry(key.term) for key in due)
        guesses = is_pair + is_last_look
        due, sharp = due[: max(shown, budgets.GUESSES * guesses)], min(sharp, max(shown, guesses))
    sharper = (fit.design.dictionary.ridge_keys(key.term) for key in due[:sharp])
    return due + [key for own in sharper for key in islice(own, choices.ENTRY_LEVELS)]


def _next(fit: Regression, candidates: Candidates, keys: Iterable[Key], reach: int) -> list[Key]:
    """Return those within `reach` levels of a member, or of a block that nearly became one."""
    keys, top = list(keys), {}
    for key in keys:
        known = candidates.known.get(key)
        if key in fit.members or (known and known.squares > 4 * fit.noise * known.design_effect):
            top[key.column] = key.level
    near = (key for key in keys if key.level <= top.get(key.column, 0) + reach)
    return [key for key in near if key.level < DEAR_LEVEL or _is_spent(fit, key)]


def _is_spent(fit: Regression, key: Key) -> bool:
    """Whether the data have used up most of the block below this one."""
    span = fit.block_spans().get(key._replace(level=key.level - 1))
    return span is not None and fit.posterior.freedom[span].mean() > SPENT
