"""Finds groups of terms that undo each other, and describes what is left of each group."""

from collections import Counter
from dataclasses import dataclass
from typing import Self

import numpy as np

from prada_fast.data.features.encoder import Encoder
from prada_fast.data.features.layout import FeatureSet
from prada_fast.data.table import Table
from prada_fast.interpret.profile import Profile
from prada_fast.network import Array

STRONG = 0.5  # two groups merge if this share of their variance cancels,
VISIBLE = 0.02  # and that is this share of the prediction's
# The groups' summed variance over the prediction's. Above the first, weaker ties count too, until
# it is down to the second.
HEAVY, SETTLED = 1.8, 1.4
MAX_SLOPES, STRAIGHT = 4, 0.8  # a joint effect gets a formula if so many lines explain this share


@dataclass(frozen=True, eq=False)
class JointEffect:
    """The sum of a group's terms on the training rows, for the standardised target."""

    features: FeatureSet  # the two that matter most
    means: Array  # over their cells; NaN where there are no rows
    slopes: dict[int, float]  # by feature, if the sum is nearly a weighted sum of a few numbers

    @classmethod
    def of(
        cls, encoder: Encoder, profile: Profile, table: Table, terms: dict[FeatureSet, Array]
    ) -> Self:
        sizes: Counter[int] = Counter()
        for features, values in terms.items():
            sizes.update(dict.fromkeys(features, values.var() / len(features)))
        ranked, joint = [feature for feature, _ in sizes.most_common()], sum(terms.values())
        columns = encoder.inputs(table)
        pair = tuple(sorted(ranked[:2]))
        first, second = (profile.axes[f].cells_of(encoder.features[f], columns[f]) for f in pair)
        shape = tuple(len(profile.axes[place].centers) for place in pair)
        inside = (first >= 0) & (first < shape[0]) & (second >= 0) & (second < shape[1])
        cells = np.ravel_multi_index((first[inside], second[inside]), shape)
        joint = np.asarray(joint, float)
        sums, counts = (np.bincount(cells, w, np.prod(shape)) for w in (joint[inside], None))
        means = (sums / np.where(counts, counts, np.nan)).reshape(shape).astype(np.float32)
        return cls(pair, means, _slopes(encoder, table, ranked[:MAX_SLOPES], joint))


def _slopes(encoder: Encoder, table: Table, features: list[int], joint: Array) -> dict[int, float]:
    numbers = [encoder.features[f].number for f in features]
    if any(encoder.features[f].value_kind != "number" for f in features) or any(
        number and number.n_rising is None for number in numbers
    ):
        return {}
    x = encoder.encode(table)[:, np.searchsorted(encoder.layout.feature_of, features)].astype(float)
    x, joint = x - x.mean(axis=0), joint - joint.mean()
    slopes = np.linalg.lstsq(x, joint, rcond=None)[0]
    if not np.var(x @ slopes) > STRAIGHT * joint.var():
        return {}
    found = zip(features, numbers, slopes.tolist(), strict=True)
    return {f: slope / n.scale.spread for f, n, slope in found if n and n.low < n.high}


@dataclass(frozen=True, eq=False)
class CancellingGroup:
    terms: tuple[int, ...]  # their places, the largest first
    variance: float  # of their sum
    joint: JointEffect | None = None


def cancelling_groups(covariance: Array) -> list[CancellingGroup]:
    """Merge the terms, starting with the two of which most cancels."""
    whole, sizes, between = covariance.sum(), covariance.diagonal(), covariance.copy()
    groups = [[term] for term in range(len(sizes))]
    limit = SETTLED * whole if sizes.sum() > HEAVY * whole else np.inf
    while len(groups) > 1:
        own, lost = between.diagonal(), -2 * np.triu(between, 1)
        if own.sum() <= limit:
            lost *= (lost > STRONG * (own[:, None] + own)) & (lost > VISIBLE * whole)
        first, second = np.unravel_index(lost.argmax(), lost.shape)
        if not lost[first, second] > 0:
            break
        groups[first] += groups.pop(second)
        between[first] += between[second]
        between[:, first] += between[:, second]
        between = np.delete(np.delete(between, second, 0), second, 1)
    return [
        CancellingGroup(tuple(sorted(terms, key=lambda term: -sizes[term])), max(variance, 0.0))
        for terms, variance in zip(groups, between.diagonal().tolist(), strict=True)
        if len(terms) > 1
    ]


def net_variances(variances: Array, groups: list[CancellingGroup]) -> Array:
    """A group's terms share the variance of their sum, in proportion to their own."""
    net = variances.copy()
    for group in groups:
        own = list(group.terms)
        net[own] *= group.variance / (variances[own].sum() or 1.0)
    return net
