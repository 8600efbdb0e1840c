"""Predicts what removing parameters costs once the others have adjusted (their Wald statistic)."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.linalg import blas, lapack

from prada_fast.data.features.layout import FeatureSet
from prada_fast.network import Array, Network
from prada_fast.training.auto.criterion import Search
from prada_fast.training.auto.refit import PenalizedFit
from prada_fast.training.linalg import cholesky

# Damping keeps the quadratic model from counting on adjustments too long for it.
DAMPING, MAX_DAMPING = 1e-3, 1e-5  # the first is in units of the mean deviance


class Move(NamedTuple):
    """Remove whole units, links of units that stay, and linear terms."""

    units: tuple[int, ...] = ()
    links: tuple[int, ...] = ()  # places in the parameter vector
    lines: tuple[int, ...] = ()  # likewise


class WaldModel:
    """A quadratic model of the objective, on which moves can be made one after another."""

    def __init__(self, search: Search, fitted: PenalizedFit) -> None:
        self._search, self._fitted = search, fitted
        network = fitted.network
        damping = min(MAX_DAMPING, DAMPING * fitted.deviance)
        self._covariance = np.ascontiguousarray(fitted.covariance(damping))  # BLAS updates it
        self._restraint = fitted.restraint(damping)
        self._theta = network.vector().astype(float)
        self.kept = np.ones(len(self._theta), bool)

        units, columns = np.nonzero(network.mask.T)
        self._unit_of: list[int] = units.tolist()
        self._b1_at, self._w2_at = len(units), len(units) + network.n_units
        self._links: list[dict[int, int]] = [{} for _ in range(network.n_units)]  # place: feature
        for place, feature in enumerate(search.layout.feature_of[columns].tolist()):
            self._links[self._unit_of[place]][place] = feature
        line_features = search.layout.feature_of[network.slope_mask].tolist()
        self._lines = dict(enumerate(line_features, start=self._w2_at + network.n_units))
        self._terms = Counter(search.layout.unit_features(network))
        self._terms.update((feature,) for feature in line_features)
        self._components = frozenset(self._terms)
        self._penalty = cache(search.structure_penalty)

    @property
    def n_components(self) -> int:
        return len(self._terms)

    def moves(self) -> Iterator[Move]:
        yield from self.component_moves()
        for unit, links in enumerate(self._links):
            if links:
                yield Move(units=(unit,))
            if len(links) > 1:
                yield from (Move(links=(place,)) for place in links)
            # One link at a time can be blocked by the penalty for each interaction on the way.
            for feature in _features(links) if len(links) > 2 else ():
                if others := tuple(place for place, own in links.items() if own != feature):
                    yield Move(links=others)
        yield from (Move(lines=(place,)) for place in self._lines)

    def component_moves(self) -> Iterator[Move]:
        """Remove a component, or one feature from it, or leave only its linear terms."""
        members = defaultdict(list)
        for unit, links in enumerate(self._links):
            members[_features(links)].append(unit)
        for features in self._terms:
            units = tuple(members[features])
            lines = tuple(place for place, own in self._lines.items() if (own,) == features)
            yield Move(units, lines=lines)
            if units and lines:
                yield Move(units)
            for feature in features if len(features) > 1 else ():
                cut = (p for u in units for p, own in self._links[u].items() if own == feature)
                yield Move(links=tuple(cut))

    def places(self, move: Move) -> list[int]:
        """Return the parameters that go. The removed units' input weights come last."""
        inputs = [
            place for unit in move.units for place in (*self._links[unit], self._b1_at + unit)
        ]
        return [*move.links, *move.lines, *(self._w2_at + unit for unit in move.units), *inputs]

    def is_possible(self, move: Move) -> bool:
        if not self.kept[self.places(move)].all():
            return False
        taken = Counter(self._unit_of[place] for place in move.links)
        return all(count < len(self._links[unit]) for unit, count in taken.items())

    def _multipliers(self, move: Move) -> tuple[list[int], Array, Array]:
        places = self.places(move)
        change = -self._theta[places]
        # A removed unit's input weights are held still: they cannot help once it is gone.
        change[sum(map(len, move)) :] = 0
        if len(places) == 1:
            return places, change, change / max(self._covariance[places[0], places[0]], 1e-300)
        block = self._covariance[places][:, places]
        return places, change, lapack.dpotrs(cholesky(block), change, lower=True)[0]

    def min_cost(self, move: Move) -> float:
        """A quick bound: a move costs at least as much as zeroing any one of its parameters."""
        zeroed = [*move.links, *move.lines, *(self._w2_at + unit for unit in move.units)]
        theta, covariance, restraint = self._theta, self._covariance, self._restraint
        alone = max(theta[i] ** 2 / max(covariance[i, i], 1e-300) for i in zeroed)
        return alone - sum(restraint[i] * theta[i] ** 2 for i in zeroed)

    def cost(self, move: Move) -> float:
        places, change, multipliers = self._multipliers(move)
        # The removal itself is exact, so it pays no damping.
        return float(change @ (multipliers - self._restraint[places] * change))

    def strain(self, move: Move) -> float:
        """Return the part of the cost that is damping. The larger, the less sure the cost is."""
        places, _, multipliers = self._multipliers(move)
        adjustment = multipliers @ self._covariance[places]
        adjustment[places] = 0
        return float(self._restraint @ adjustment**2)

    def _term_changes(self, move: Move) -> dict[FeatureSet, int]:
        """Return how many units and lines each component would gain."""
        changes: dict[FeatureSet, int] = defaultdict(int)
        for place in move.lines:
            changes[self._lines[place],] -= 1
        for unit in move.units:
            changes[_features(self._links[unit])] -= 1
        for unit in {self._unit_of[place] for place in move.links}:
            links = self._links[unit]
            changes[_features(links)] -= 1
            changes[_features({p: f for p, f in links.items() if p not in move.links})] += 1
        return changes

    def components_after(self, move: Move) -> frozenset[FeatureSet]:
        terms = self._terms
        toggled = [
            features
            for features, change in self._term_changes(move).items()
            if change and not (terms[features] and terms[features] + change)
        ]
        return self._components.symmetric_difference(toggled) if toggled else self._components

    def saving(self, move: Move) -> float:
        """Return how much less the structure would be penalised."""
        saved = self._search.parameter_penalty * len(self.places(move))
        return saved + self._penalty(self._components) - self._penalty(self.components_after(move))

    def make(self, move: Move) -> None:
        places, _, multipliers = self._multipliers(move)
        across = self._covariance[places]
        self._theta += multipliers @ across
        solved = lapack.dpotrs(cholesky(across[:, places]), across, lower=True)[0]
        blas.dgemm(-1.0, solved, across, 1.0, self._covariance.T, trans_a=True, overwrite_c=True)
        self.kept[places] = False
        self._terms.update(self._term_changes(move))
        self._terms = +self._terms  # without the emptied components
        self._components = frozenset(self._terms)
        for unit in move.units:
            self._links[unit] = {}
        for place in move.links:
            del self._links[self._unit_of[place]][place]
        for place in move.lines:
            del self._lines[place]

    def network(self, adjusted: bool = True) -> Network:
        """Return the network as it stands, or with the surviving weights as they were."""
        original = self._fitted.network
        network = original.with_vector((self._theta if adjusted else original.vector()) * self.kept)
        alive = original.with_vector(self.kept)
        smaller = replace(network, mask=alive.w1 != 0, slope_mask=alive.slopes != 0)
        return smaller.take_units(alive.w2 != 0)


def _features(links: dict[int, int]) -> FeatureSet:
    return tuple(sorted(set(links.values())))
