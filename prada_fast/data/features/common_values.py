"""Finds the values of a number that get an effect of their own, apart from its curve.

A *code*, such as -999, lies far from the real values. A *spike*, such as a balance of exactly 0,
lies among them, and has far more rows than its neighbours.
"""

from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np

from prada_fast.data.features.language import Language
from prada_fast.data.features.outliers import MIN_DISTINCT, STRAY_ROWS, WILD_GAP, handful
from prada_fast.network import Array

MAX_DISTINCT = 32  # with no more, a curve can give each value its own height
MAX_CODES, MAX_SPIKES = 6, 3
SPIKE_SHARE, SPIKE_ROWS = 0.05, 20
SPIKE_HEIGHT = 5  # times the weight of either neighbour
ROUNDING = 2.0**-23  # a value is the same after a trip through float32


@dataclass(frozen=True)
class CommonValue:
    value: float
    share: float  # of the rows' weight
    reach: float  # a value that is no farther away is the same one

    def matches(self, values: Array) -> Array:
        return (self.value - self.reach <= values) & (values <= self.value + self.reach)

    def expression(self, language: Language, values: Any) -> Any:
        """1 or 0. The floor of a small negative number is -1."""
        above = language.linear([(1.0, values)], self.reach - self.value)
        below = language.linear([(-1.0, values)], self.value + self.reach)
        misses = [language.apply("floor", language.clipped(d, -0.5, 0.0)) for d in (above, below)]
        return language.named(language.linear([(1.0, miss) for miss in misses], 1.0))


def common_values(
    values: Array, weight: Array | None, only_codes: bool
) -> tuple[list[CommonValue], list[CommonValue]]:
    """Return the codes and the spikes. With `only_codes`, zero is an amount like any other."""
    known = ~np.isnan(values)
    distinct, counts = np.unique(values[known], return_counts=True)
    codes = [p for p in _code_places(distinct, counts) if distinct[p] or not only_codes]
    may_spike = len(distinct) > MAX_DISTINCT and counts.max() >= SPIKE_ROWS and not only_codes
    if not (codes or may_spike):
        return [], []
    shares = counts / len(values)
    if weight is not None:
        shares = np.bincount(np.searchsorted(distinct, values[known]), weight[known]) / weight.sum()
    spikes = _spike_places(np.where(np.isin(range(len(counts)), codes), 0, shares), counts)

    def at(place: int) -> CommonValue:
        gap = np.diff(distinct[max(place - 1, 0) : place + 2] / 4).min()
        value = float(distinct[place])
        return CommonValue(value, float(shares[place]), float(min(ROUNDING * abs(value), gap)))

    return list(map(at, codes)), list(map(at, spikes if may_spike else ()))


def _code_places(distinct: Array, counts: Array) -> list[int]:
    """Take off each end as many values as a wide gap parts from the rest. Those that few rows have
    are wild values, and not codes."""
    few, halves, n = max(handful(int(counts.sum())), STRAY_ROWS), distinct / 2, len(distinct)
    for low, high in sorted(product(range(MAX_CODES + 1), repeat=2), key=sum, reverse=True):
        if not 0 < low + high <= min(MAX_CODES, n - MIN_DISTINCT):
            continue
        first, last = low, n - 1 - high
        gaps = [halves[first] - halves[first - 1]] if low else []
        gaps += [halves[last + 1] - halves[last]] if high else []
        # Among few values, such as doses, a gap as wide as all the others is nothing odd.
        if min(gaps) / (1 if n > MAX_DISTINCT else WILD_GAP) > halves[last] - halves[first]:
            outer = np.r_[:first, last + 1 : n]
            if counts[outer][counts[outer] <= few].sum() <= few:
                return outer[counts[outer] > few].tolist()
    return []


def _spike_places(shares: Array, counts: Array) -> list[int]:
    neighbours = np.maximum(np.append(shares[1:], 0), np.append(0, shares[:-1]))
    is_spike = (shares >= np.maximum(SPIKE_SHARE, SPIKE_HEIGHT * neighbours)) & (
        counts >= SPIKE_ROWS
    )
    places = np.flatnonzero(is_spike)
    return sorted(places[np.argsort(-shares[places], kind="stable")[:MAX_SPIKES]].tolist())
