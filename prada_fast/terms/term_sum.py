"""A model's terms and its intercept, from and to the one network that the kernels run."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from prada_fast.data.features.layout import FeatureSet, Layout
from prada_fast.engine import DeviceRows, Engine
from prada_fast.network import Array, Network
from prada_fast.terms.term import Part, Term, UnitPart

Move = tuple[FeatureSet, Part]  # out of the term of those features


@dataclass(frozen=True, eq=False)
class TermSum:
    terms: list[Term]  # the components, then the terms that only gain
    intercept: float
    n_columns: int

    @classmethod
    def of(
        cls,
        network: Network,
        layout: Layout,
        moves: Sequence[Move] = (),
        means: Iterable[float] = (),
    ) -> Self:
        """`means` are the components'."""
        components = layout.components(network)
        mean_of = dict(zip(components, map(float, means), strict=False))
        sets = term_order(components, moves)
        gained, given = (dict.fromkeys(sets, tuple[Part, ...]()) for _ in range(2))
        for source, part in moves:
            gained[part.features] += (part,)
            given[source] += (part,)
        of_unit, of_column = layout.groups(network, sets)
        starts = np.searchsorted(layout.feature_of, np.arange(layout.n_features + 1)).tolist()
        terms = []
        for place, key in enumerate(sets):
            columns = np.array([c for f in key for c in range(starts[f], starts[f + 1])], int)
            units = np.flatnonzero(of_unit == place)
            links = columns[:, None], units
            lines = network.slope_mask[columns] & (of_column[columns] == place)
            weights = network.w1[links], network.b1[units], network.w2[units], 0.0
            by_level = None if network.by_level is None else network.by_level[links]
            masks = network.mask[links], lines
            own = Network.of(*weights, network.slopes[columns], *masks, by_level)
            mean = mean_of.get(key, 0.0)
            details = tuple(pair for pair in network.details if pair[0].features == key)
            terms.append(Term(key, columns, own, units, mean, gained[key], given[key], details))
        return cls(terms, network.b2 + sum(mean_of.values()), layout.n_columns)

    @cached_property
    def components(self) -> list[Term]:
        return [term for term in self.terms if term.is_component]

    @cached_property
    def _packed(self) -> tuple[Network, Array, Array]:
        """The terms' own units and lines, and the term of each unit and column."""
        width, terms = self.n_columns, self.terms
        places = np.sort(np.concatenate([np.zeros(0, int), *(term.places for term in terms)]))
        w1, mask = (np.zeros((width, len(places)), kind) for kind in (np.float32, bool))
        (b1, w2), slopes = np.zeros((2, len(places))), np.zeros(width)
        of_unit, of_column = np.zeros(len(places), int), np.full(width, -1)
        has_levels = any(term.own.by_level is not None for term in terms)
        by_level = np.full(w1.shape, None) if has_levels else None
        for place, term in enumerate(terms):
            own, units = term.own, np.searchsorted(places, term.places)
            links, lines = (term.columns[:, None], units), term.columns[own.slope_mask]
            w1[links], mask[links], b1[units], w2[units] = own.w1, own.mask, own.b1, own.w2
            if by_level is not None:
                by_level[links] = own.by_level
            slopes[lines] = own.slopes[own.slope_mask]
            of_unit[units] = of_column[lines] = place
        b2 = self.intercept - sum(term.mean for term in terms)
        network = Network.of(w1, b1, w2, b2, slopes, mask, of_column >= 0, by_level)
        details = tuple(pair for term in terms for pair in term.details)
        return replace(network, details=details), of_unit, of_column

    @cached_property
    def network(self) -> Network:
        """The whole sum. The parts cancel, unless a term was dropped or scaled."""
        network, net = self._packed[0], Counter[Part]()
        for sign, part in (signed for term in self.terms for signed in term.parts):
            net[part] += sign
        if not any(net.values()):
            return network
        terms = [term.network(self.n_columns) for term in self.terms]
        total = Network.summed(terms, [1.0] * len(terms))
        return replace(total, b2=float(np.float32(total.b2 + self.intercept)))

    def values(self, engine: Engine, rows: DeviceRows, purify: bool = True) -> Array:
        """Return shape (terms, rows), or without `purify` (components, rows)."""
        network, of_unit, of_column = self._packed
        terms = self.terms if purify else self.components
        values = engine.group_outputs(network, rows, of_unit, of_column, len(terms))
        values -= np.array([term.mean for term in terms])[:, None]
        for line, term in zip(values, terms, strict=True):
            for detail, factor in term.details:
                line += factor * detail.values(rows.x)
        uses: dict[Part, list[tuple[int, int]]] = {}
        for place, term in enumerate(terms if purify else ()):
            for sign, part in term.parts:
                uses.setdefault(part, []).append((place, sign))
        for part, places in uses.items():
            moved = part.values(engine, rows)
            for place, sign in places:
                values[place] += sign * moved
        return values


def term_order(components: list[FeatureSet], moves: Iterable[Move]) -> list[FeatureSet]:
    """Each feature of an interaction gets a main effect, even if nothing moves to it."""
    added = {part.features for _, part in moves} | {(f,) for own in components for f in own}
    return components + sorted(added - set(components))


def unit_moves(parts: Iterable[tuple[FeatureSet, Network]] | None, layout: Layout) -> list[Move]:
    """Each network reads one set of features, whose term gains it."""
    return [(source, UnitPart(layout.components(own)[0], own)) for source, own in parts or ()]
