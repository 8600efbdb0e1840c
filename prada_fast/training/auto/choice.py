"""Chooses between the sparse search's network and the basis search's."""

from collections import defaultdict

import numpy as np

from prada_fast.data.features.layout import FeatureSet
from prada_fast.network import Array
from prada_fast.terms.term_sum import TermSum, unit_moves
from prada_fast.training.auto.basis.design import Design
from prada_fast.training.auto.comparison import Evidence, ModelComparison
from prada_fast.training.problem import Problem, Submodel

OVERWHELMING, DECISIVE, LEVEL = 1.1, 0.08, 0.03  # differences in the log of the squared error
CONFIRMED = 2.0  # standard errors of the held-out rows
SAME_STORY, LIKE_STORY, OTHER_STORY = 0.01, 0.1, 1.0  # of the predictions' variance
STORY_ROWS = 4000


def tolerated_disagreement(
    comparison: ModelComparison, sparse: Evidence, basis: Evidence, behind: float
) -> float:
    """The sparse network is far smaller, but on real data it varies with the seed. So the more
    its pictures differ, the better it must predict."""
    if behind > LEVEL:
        return 0.0
    if behind < -OVERWHELMING or comparison.held_decides:
        return np.inf
    if behind > -DECISIVE:
        return SAME_STORY
    held = comparison.held_contrast(sparse, basis)
    return OTHER_STORY if held.difference < -CONFIRMED * held.standard_error else LIKE_STORY


def disagreement(problem: Problem, first: Submodel, second: Submodel, rows: Array) -> float:
    """Return the variance of the differences between purified terms, over the predictions'."""
    engine, layout = problem.engine, problem.layout
    sample = engine.take(problem.rows, rows[:STORY_ROWS])
    design = Design(sample, None, layout)

    def terms(model: Submodel) -> dict[FeatureSet, Array]:
        whole = TermSum.of(model.network, layout, unit_moves(model.main_parts, layout))
        outputs = design.centred(whole.values(engine, sample) * design.root)
        found: dict[FeatureSet, Array] = defaultdict(lambda: np.zeros(design.n))
        for term, values in zip((term.features for term in whole.terms), outputs, strict=True):
            parts = design.main_parts(term, values) if len(term) > 1 else {}
            found[term] += values - sum(parts.values())
            for feature, explained in parts.items():
                found[feature,] += explained
        return found

    ours, theirs = terms(first), terms(second)
    whole = sum(np.sum(sum(model.values()) ** 2) for model in (ours, theirs))
    apart = sum(np.sum((ours[term] - theirs[term]) ** 2) for term in sorted({*ours, *theirs}))
    return float(apart / whole) if whole else 0.0
