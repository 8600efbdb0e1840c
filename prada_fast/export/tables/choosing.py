"""Chooses each feature's bins, and merges them where an interaction would have too many cells."""

import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from prada_fast.export.tables.bins import Bins, LevelBins, NumberBins, OneBin, lines_of
from prada_fast.export.tables.edges import best_cuts, round_edges
from prada_fast.export.tables.sample import Sample
from prada_fast.network import Array

MAX_BINS = 20  # of a number, with its exact and missing values
MAX_CELLS = 10_000  # of an interaction
MAX_MERGED = 256  # the most ranges or groups that merging offers
# What a bin and an interaction's cell must save, as shares of the variance of the whole score, or
# if that is less, of their own terms'.
BIN_PRICE, OWN_BIN_PRICE = 2e-5, 1e-2
CELL_PRICE, OWN_CELL_PRICE = 2e-5, 2e-3
DIGIT_PRICE = 0.4  # of an edge's digit, as a share of what one bin loses
RELUCTANCE = 1e6  # to merge the user's bins


class Option(NamedTuple):
    bins: Bins
    loss: float


def own_bins(
    sample: Sample, place: int, terms: Sequence[int], variance: float, edges: Array | None
) -> Bins:
    """`terms` are those that read the feature. The user's `edges` leave only codes apart."""
    feature = sample.model.encoder.features[place]
    if not (number := feature.number):
        return LevelBins(place, feature)
    points, weight = sample.weighted(place)
    is_whole = not np.nansum(points % 1)
    if edges is not None:
        return NumberBins(place, feature, edges, number.codes, is_whole)
    bins = NumberBins(place, feature, np.zeros(0), number.common, is_whole)
    in_range = bins.cells(points) == 0
    edges, digits = round_edges(feature, points[in_range], weight[in_range])
    values, shares = sample.profile(replace(bins, edges=edges), terms)
    ranges = values[: len(edges) + 1], shares[: len(edges) + 1]
    losses = np.array([loss for _, loss in best_cuts(*ranges, MAX_BINS + 1 - bins.size)])
    price = max(min(BIN_PRICE * variance, OWN_BIN_PRICE * losses[0]), 1e-12 * variance)
    count = 1 + int(np.argmin(losses + price * np.arange(len(losses))))
    cuts, _ = best_cuts(*ranges, count, DIGIT_PRICE * losses[count - 1] / count * digits)[-1]
    return replace(bins, edges=edges[cuts])


def shared_bins(
    sample: Sample,
    terms: Sequence[int],
    own: Mapping[int, Bins],
    variance: float,
    given: Collection[int],
) -> dict[int, Bins]:
    """Return the bins of tables that must share them. Merge where that loses least for each cell
    saved, until every table fits and the cells are worth their price."""
    encoder = sample.model.encoder
    sets = {term: sample.model.structure.terms[term].features for term in terms}
    chosen = {f: own[f] for features in sets.values() for f in features}

    def cells(features: Sequence[int]) -> int:
        return math.prod(chosen[f].size for f in features)

    interactions = [features for features in sets.values() if len(features) > 1]
    free = [f for f in chosen if own[f].feature.number and f not in given]
    free = [f for f in free if not encoder.constraints.sign(f)]
    is_large = any(cells(features) > MAX_CELLS for features in interactions)
    options = {
        f: list(_merged(sample, own[f], [t for t in terms if f in sets[t]]))
        for f in sorted({f for features in interactions for f in features})
        if is_large or f in free
    }
    largest = max((found[0].loss for found in options.values()), default=0.0)
    price = min(CELL_PRICE * variance, OWN_CELL_PRICE * largest)
    lost = dict.fromkeys(options, 0.0)
    while True:
        large = [features for features in interactions if cells(features) > MAX_CELLS]
        steps = []
        for f in options if large else options.keys() & free:
            beside = sum(cells(s) // chosen[f].size for s in large or interactions if f in s)
            for index, (bins, loss) in enumerate(options[f]):
                if (saved := beside * (chosen[f].size - bins.size)) > 0 and (large or index):
                    cost = max(loss - lost[f], 1e-12 * largest) * (RELUCTANCE if f in given else 1)
                    # A table that is far too large shrinks by factors, and not by cells.
                    gain = math.log(chosen[f].size / bins.size) if large else saved
                    steps.append((cost / gain, f, index))
        if not steps or (not large and min(steps)[0] > price):
            return chosen
        _, f, index = min(steps)
        chosen[f], lost[f] = options[f][index]


def _merged(sample: Sample, bins: Bins, terms: Sequence[int]) -> Iterator[Option]:
    """The first option is to do without the feature."""
    values, shares = sample.profile(bins, terms)
    yield Option(OneBin(bins.place, bins.feature), float(shares @ (values**2).sum(axis=1)))
    if isinstance(bins, NumberBins):
        for cuts, loss in best_cuts(values[: bins.n_ranges], shares[: bins.n_ranges], MAX_MERGED):
            yield Option(replace(bins, edges=bins.edges[cuts]), loss)
        return
    lines = lines_of(bins.feature)
    levels = np.delete(np.arange(len(lines)), lines.index(None))
    for groups, loss in _bisected(values[levels], shares[levels]):
        cells = np.full(len(lines) + 1, groups.max() + 1)  # missing, and then unseen
        cells[levels], cells[-1] = groups, groups.max() + 2
        yield Option(LevelBins(bins.place, bins.feature, cells), loss)


def _bisected(values: Array, shares: Array) -> Iterator[tuple[Array, float]]:
    """Split the group that loses most along its first principal component, again and again."""

    def centred(rows: Array) -> Array:
        mean = np.average(values[rows], axis=0, weights=shares[rows])
        return (values[rows] - mean) * np.sqrt(shares[rows, None])

    if not len(values):
        return
    groups, last = np.zeros(len(values), int), 0
    losses = [float(np.sum(centred(groups == 0) ** 2))]
    while len(losses) <= MAX_MERGED:
        if len(losses) >= 1.15 * last:
            last = len(losses)
            yield groups.copy(), sum(losses)
        own = centred(rows := np.flatnonzero(groups == (worst := int(np.argmax(losses)))))
        axis = own[np.argmax((own**2).sum(axis=1))]
        for _ in range(8):  # power iteration
            axis = own.T @ (own @ (axis / (np.linalg.norm(axis) or 1.0)))
        if (is_high := own @ axis > 0).all() or not is_high.any():
            yield groups, sum(losses)
            return
        groups[rows[is_high]] = len(losses)
        losses[worst] = float(np.sum(centred(rows[~is_high]) ** 2))
        losses.append(float(np.sum(centred(rows[is_high]) ** 2)))
