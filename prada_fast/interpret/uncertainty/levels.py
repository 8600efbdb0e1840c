"""The least error of a level's effect. The linearised model takes scores and weights by level as
given, though each rests only on its level's rows. Likewise it takes detail as given,
so that error is added."""

from collections import Counter

import numpy as np

from prada_fast.interpret import grids
from prada_fast.interpret.additive import AdditiveModel
from prada_fast.network import Array
from prada_fast.terms.term import Term, UnitPart


def with_level_floors(
    model: AdditiveModel, output: int, variances: list[Array], of_a_mean: float, x: Array
) -> list[Array]:
    """`variances` are by term, `of_a_mean` is that of a mean over all the rows, and `x` is a sample
    of them, with shape (columns, rows)."""
    terms, found = model.all_terms[output], []
    for place, (term, own) in enumerate(zip(terms.terms, variances, strict=True)):
        prior_precision = 1 / (terms.variances[place] + 1e-30)
        if len(term.features) == 1 and not model.encoder.features[term.features[0]].number:
            shares = model.profile.axes[term.features[0]].shares
            if len(shares) != len(own):
                shares = np.full(len(own), 1 / len(own))
            own = np.maximum(own, (1 - shares) / (shares / of_a_mean + prior_precision))
        for column, count in _freedoms(term).items():
            shares = _shares(model, place, column, x)
            own = np.maximum(own, (1 - shares) / (shares / (count * of_a_mean) + prior_precision))
        found.append(own + sum(factor**2 * detail.error for detail, factor in term.details))
    return found


def _freedoms(term: Term) -> Counter[int]:
    """By column of codes: the most that the term spends on one level, so its band errs wide."""
    columns = [int(term.columns[column]) for column, _, _ in term.own.level_links()]
    gained = (part.network for part in term.gained if isinstance(part, UnitPart))
    columns += [column for network in gained for column, _, _ in network.level_links()]
    return Counter(columns if len(term.features) > 1 else set(columns))


def _shares(model: AdditiveModel, place: int, column: int, x: Array) -> Array:
    """Return the rows' share of the level at each point of a term's grid. The sample may have
    missed a level, but the fit did not."""
    counts = np.bincount(x[column].astype(int), minlength=model.encoder.layout.levels[column]) + 0.5
    return counts[grids.term_grid(model, place).x[:, column].astype(int)] / counts.sum()
