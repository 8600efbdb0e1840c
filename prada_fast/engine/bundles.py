"""Bundles of sixteen units, in the form that csrc/core/bundles.h describes."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from prada_fast.engine.runs import Rule
from prada_fast.network import Array

UNITS = 16
B1, W2, FIRST_LINK = 0, 1, 2  # lines of a bundle's `theta`


class Link(NamedTuple):
    column: int
    levels: int = 0  # whose codes the column holds; 0 for a number


@dataclass(frozen=True, eq=False)
class Bundle:
    """Units with the same links, of which the numbers come first."""

    links: Sequence[Link]
    theta: Array  # (lines, UNITS): b1, w2, a line for each number, and one for each level
    rates: Array  # by line, as are the next two
    decays: Array
    bounds: Array

    def weights_by_link(self) -> list[Array]:
        ends = np.cumsum([max(link.levels, 1) for link in self.links])
        return np.split(self.theta[FIRST_LINK:], ends[:-1])


class PackedBundles(NamedTuple):
    link_start: Array
    link_column: Array
    link_levels: Array
    theta: Array

    @classmethod
    def of(cls, bundles: Sequence[Bundle]) -> Self:
        starts = np.cumsum([0, *(len(bundle.links) for bundle in bundles)], dtype=np.int32)
        links = np.array([link for own in bundles for link in own.links], np.int32).reshape(-1, 2)
        theta = aligned_zeros(sum(bundle.theta.size for bundle in bundles))
        np.concatenate([theta[:0], *(bundle.theta.ravel() for bundle in bundles)], out=theta)
        return cls(starts, links[:, 0].copy(), links[:, 1].copy(), theta)


def aligned_zeros(count: int) -> Array:
    """A line must not straddle two of the cache's."""
    room = np.zeros(count + UNITS, np.float32)
    start = -room.ctypes.data % (4 * UNITS) // 4
    return room[start : start + count]


class BundleRun:
    """Proximal Adam from fresh moments, at a rate that falls to zero over `horizon` steps.

    `penalty` has an L1 weight for each unit's w2.
    """

    rule, rough_tanh, final_rate = int(Rule.PROXIMAL_ADAM), 1, 0.0
    beta1, beta2, epsilon = 0.9, 0.99, 1e-12

    def __init__(
        self,
        bundles: Sequence[Bundle],
        *,
        batch: int,
        horizon: int,
        rate: float,
        penalty: Array | None = None,
    ) -> None:
        self._start, self.bundles = bundles, PackedBundles.of(bundles)
        self.batch, self.horizon, self.rate = batch, horizon, rate
        self.rates, self.decays, self.bounds = (
            np.concatenate([getattr(bundle, name) for bundle in bundles], dtype=np.float32)
            for name in ("rates", "decays", "bounds")
        )
        self.penalty = np.zeros(UNITS * len(bundles), np.float32)
        self.penalty[:] = 0 if penalty is None else penalty.ravel()
        self.m, self.v, self.gradient = (aligned_zeros(len(self.bundles.theta)) for _ in range(3))
        self.first = self.count = 0  # the steps done before the present call, and in it

    @property
    def trained(self) -> list[Bundle]:
        ends = np.cumsum([len(bundle.theta) for bundle in self._start])[:-1]
        parts = np.split(self.bundles.theta.reshape(-1, UNITS).copy(), ends)
        return [replace(own, theta=theta) for own, theta in zip(self._start, parts, strict=True)]
