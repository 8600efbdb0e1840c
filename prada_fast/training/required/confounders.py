"""Finds what predicts a required feature, as in double selection.

Leaving a function out biases the feature's estimate by its effect on the target times its effect on
the feature. The fit of the target makes the first small. Each term of a fit of the feature joins
the model with a free factor, which makes the second small too.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from prada_fast.data.features.shrinkage import LevelMeans
from prada_fast.losses import SquaredError
from prada_fast.network import Array, Network
from prada_fast.terms.term_sum import TermSum, unit_moves
from prada_fast.training import budgets, choices
from prada_fast.training.auto.basis.search import search_basis
from prada_fast.training.binning import bins_of, level_effects
from prada_fast.training.problem import Problem


def confounders(problem: Problem, weight: Array) -> list[Network]:
    """Return functions of variance 1. `weight` is what each of the problem's rows tells of its
    score."""
    layout, x, found = problem.layout, problem.rows.x, list[Network]()
    for term in layout.required:
        feature = term.features[0]
        is_time = any(feature in (trend, *cycles) for trend, cycles in layout.trends.items())
        if len(term.features) > 1 or (is_time and not term.is_linear):
            continue  # such a term is there to adjust for, and not to be estimated
        own = np.flatnonzero((layout.feature_of == feature) & (layout.for_lines | layout.for_units))
        # A number's missing flag is of no interest, and a skewed one's curve stands for its line.
        own = own if layout.is_flag[own].all() else own[~layout.is_flag[own]][-1:]
        commonest = np.argsort(-x[:, own].std(axis=0), kind="stable")[: budgets.PREDICTED_LEVELS]
        for column in own[commonest]:
            found += _predictors(problem, feature, x[:, column].astype(float), weight)
    return found


def _predictors(problem: Problem, feature: int, values: Array, weight: Array) -> Iterator[Network]:
    layout, engine = problem.layout.without(feature), problem.engine.with_loss(SquaredError())
    settled = {tuple(term.features) for term in layout.required if term.is_exact}
    if not (spread := values.std()) or settled.issuperset(zip(layout.feature_of.tolist())):
        return
    left = (values - np.average(values, weights=weight)) / spread
    rows = engine.load(problem.rows.x, left, weight / weight.mean())
    # A trend that could turn anywhere would leave nothing of a feature that changes with time.
    steps = dict.fromkeys(layout.trends, choices.CONFOUNDING_STEPS)
    steps |= {own.feature: own.most_steps for own in problem.trends if own.fold_days}
    task = Problem(engine, rows, layout, problem.rng, 0, folds=problem.folds, most_steps=steps)
    functions, basis = {}, search_basis(task, min(problem.order, 2), 1.0)
    if basis is not None and layout.trends:
        unexplained = engine.deviance(basis.readouts[0].network, rows)
        if unexplained < choices.SWITCH_SHARE:  # time itself decides it, as when a law takes effect
            stiff = dict.fromkeys(layout.trends, len(choices.WIDE_STEPS))
            basis = search_basis(replace(task, most_steps=stiff), 1, 1.0)
    if basis is not None:
        size = basis.readouts[0].submodel(layout)
        whole = TermSum.of(size.network, layout, unit_moves(size.main_parts, layout))
        functions = {term.features: [term.network(layout.n_columns)] for term in whole.terms}
        left = left - engine.predict(size.network, rows)
    # A large category's score is about the target, so the search has hardly seen its levels.
    scored = layout.feature_of[layout.is_level].tolist()
    for bins in filter(None, (bins_of(layout, category, rows.x) for category in scored)):
        codes = bins.axis.bins_of(rows.x)
        effects = LevelMeans.of(codes, left, weight / weight.mean(), bins.size).effects
        functions.setdefault((bins.feature,), []).append(level_effects(layout, bins, effects))
        left = left - effects[codes]
    for term, parts in functions.items():
        outputs = engine.predict(network := Network.summed(parts, [1.0] * len(parts)), rows)
        variance = float(rows.mean((outputs - rows.mean(outputs)) ** 2))
        if term not in settled and variance > choices.CONFOUNDING_SHARE * rows.mean(left**2):
            yield Network.summed([network], [variance**-0.5])
