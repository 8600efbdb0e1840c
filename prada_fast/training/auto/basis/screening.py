"""Ranks features, pairs and triples by a cheap test on the residuals, before any is tried."""

from collections.abc import Collection, Sequence
from functools import lru_cache
from itertools import combinations

import numpy as np
from numpy.polynomial.legendre import legvander

from prada_fast.data.features.layout import FeatureSet
from prada_fast.network import Array
from prada_fast.training.auto.basis.design import Design
from prada_fast.training.workers import each, pieces

MAIN_BINS = 24
DEGREE, MAX_PROBES = 3, 8  # polynomials of a number's rank; probes for one feature
MAX_PAIRED, MAX_BASES = 64, 24  # features that are paired; pairs that are offered a third feature


class Screen:
    def __init__(self, design: Design) -> None:
        self._design, n = design, design.n
        features = range(design.layout.n_features)
        self.features = [f for f in features if design.dictionary.main_keys(f)]
        self._root, self._x = design.root[:n], design.x[:, :n]
        self._probes = lru_cache(2 * MAX_PAIRED)(self._make_probes)
        self._bins = [self._make_bins(design.dictionary.values(c)) for c in range(len(self._x))]

    @staticmethod
    def _ranks(values: Array) -> Array:
        """From 0 to 1, with ties in their middle."""
        _, codes, counts = np.unique(values, return_inverse=True, return_counts=True)
        return ((np.cumsum(counts) - counts / 2) / len(values))[codes]

    def _make_bins(self, values: Array) -> tuple[Array, Array]:
        codes = (self._ranks(values) * MAIN_BINS).astype(np.uint8)
        return codes, np.bincount(codes, self._root**2, MAIN_BINS)

    def _make_probes(self, feature: int) -> Array:
        """Orthogonal functions of the feature, with mean 0 and variance 1."""
        numbers, flags = self._design.dictionary.inputs(feature)
        ranks = (self._ranks(self._design.dictionary.values(column)) for column in numbers)
        parts = [legvander(2 * own - 1, DEGREE).T[1:] for own in ranks]
        probes = np.vstack([*parts, self._x[flags]])
        probes -= probes.mean(axis=1, keepdims=True)
        sizes, axes = np.linalg.eigh(probes @ probes.T / probes.shape[1])
        kept = np.flatnonzero(sizes > 1e-3 * sizes[-1])[-MAX_PROBES:]
        return ((axes[:, kept] / np.sqrt(sizes[kept])).T @ probes).astype("f")

    def mains(self, residuals: Array) -> list[int]:
        """Return the features, the most promising first."""
        pulls = (residuals * self._root / (residuals.std() or 1.0)).astype("f")
        linear = (self._x @ pulls) ** 2 / len(pulls)
        binned = [
            np.sum(np.bincount(codes, pulls, MAIN_BINS) ** 2 / np.maximum(totals, 1e-9))
            - 1.3 * np.count_nonzero(totals)
            for codes, totals in self._bins
        ]
        layout = self._design.layout
        scores = layout.feature_sizes(np.maximum(linear, binned)[:, None])[:, 0]
        return sorted(self.features, key=lambda feature: -scores[feature])

    def interactions(
        self, residuals: Array, order: int, features: Sequence[int], live: Collection[FeatureSet]
    ) -> tuple[dict[FeatureSet, float], dict[FeatureSet, float]]:
        """Return pairs and triples of the first of `features`, with their scores, the best first.
        A triple extends one of the `live` pairs, strongest first, or a promising one."""
        features = [f for f in features if any(self._design.dictionary.inputs(f))][:MAX_PAIRED]
        if order < 2 or len(features) < 2:
            return {}, {}
        probes = [self._probes(feature) for feature in features]
        every, starts = np.vstack(probes), np.cumsum([0, *map(len, probes)])[:-1]
        squares = every * every
        pulls = (residuals * self._root).astype("f")

        def scores(bases: list[Array]) -> Array:
            """Of each feature's products with each base: a chi-squared statistic, less its mean."""
            pulled = np.vstack(bases)
            pulled *= pulls
            sums = pulled @ every.T
            excess = sums**2 / (np.square(pulled, out=pulled) @ squares.T + np.float32(1e-20)) - 1.5
            excess = np.add.reduceat(excess, np.cumsum([0, *map(len, bases)])[:-1], axis=0)
            return np.add.reduceat(excess, starts, axis=1)

        def groups(count: int) -> list[slice]:
            return pieces(count, count * every.size * 8, least=4)

        table = np.vstack(each(lambda own: scores(probes[own]), groups(len(probes))))
        places = combinations(range(len(features)), 2)
        pairs = self._ranked({_term(features[i], features[j]): table[i][j] for i, j in places})
        if order < 3:
            return pairs, {}
        bases: list[FeatureSet] = [
            pair for pair in live if len(pair) == 2 and set(pair) <= set(features)
        ]
        bases = list(dict.fromkeys(bases[: 2 * MAX_BASES // 3] + list(pairs)))[:MAX_BASES]
        if not bases:
            return pairs, {}

        def products(pair: FeatureSet) -> Array:
            first, second = (self._probes(feature)[-DEGREE:] for feature in pair)
            return (first[:, None] * second).reshape(-1, len(pulls))

        extended = each(lambda own: scores([*map(products, bases[own])]), groups(len(bases)))
        triples = {
            _term(*pair, feature): score
            for pair, row in zip(bases, np.vstack(extended), strict=True)
            for feature, score in zip(features, row, strict=True)
            if feature not in pair
        }
        return pairs, self._ranked(triples)

    def _ranked(self, scores: dict[FeatureSet, float]) -> dict[FeatureSet, float]:
        terms = sorted(filter(self._design.layout.allows, scores), key=lambda term: -scores[term])
        return {term: scores[term] for term in terms}


def _term(*features: int) -> FeatureSet:
    return tuple(sorted(features))
