"""Moves what single features can explain out of interactions and into main effects.

After shared pairs have left the triples, each interaction is regressed on piecewise-linear
functions of its features' columns. The fitted functions are subtracted from it and added to the
main effects, so the sum never changes.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import sparse

from prada_fast.data.features.layout import FeatureSet, Layout
from prada_fast.engine import DeviceRows, Engine
from prada_fast.interpret.cancelling import CancellingGroup, cancelling_groups
from prada_fast.interpret.shared_pairs import MovedPart, shared_pair_parts
from prada_fast.network import Array, Network
from prada_fast.training.problem import MainPart, Submodel

ROWS_FOR_A_KNOT, MIN_KNOTS, MAX_KNOTS = 200, 6, 32
RIDGE = 1e-4  # of the hats' mean square: shares a function evenly between near-copies of a column


class Transfer(NamedTuple):
    """A function of one column, taken from an interaction."""

    term: int
    column: int
    values: Array  # at the column's knots


@dataclass(frozen=True, eq=False)
class Terms:
    """A network read as a sum of terms that each have mean zero on the training rows."""

    network: Network
    raw_means: Array  # of the components
    parts: list[MovedPart]
    transfers: list[Transfer]  # each has mean zero
    variances: Array  # of the purified terms
    cancelling: list[CancellingGroup] = field(default_factory=list)

    @property
    def n_components(self) -> int:
        return len(self.raw_means)

    @property
    def intercept(self) -> float:
        return self.network.b2 + float(self.raw_means.sum())

    def feature_sets(self, layout: Layout, purify: bool = True) -> list[FeatureSet]:
        """The components, then the terms that purification adds."""
        components = layout.components(self.network)
        added = {moved.term(layout) for moved in self.parts}
        added.update((feature,) for component in components for feature in component)
        return components + sorted(added - set(components)) * purify

    def values(
        self,
        engine: Engine,
        rows: DeviceRows,
        layout: Layout,
        knots: dict[int, Array],
        purify: bool,
    ) -> Array:
        """Return an array of shape (terms, rows)."""
        terms = self.feature_sets(layout, purify)
        groups = layout.groups(self.network, terms)
        values = engine.group_outputs(self.network, rows, *groups, len(terms))
        values[: len(self.raw_means)] -= self.raw_means[:, None]
        if not purify:
            return values
        for part in self.parts:
            moved = engine.predict(part.network, rows)
            values[part.component] -= moved
            values[terms.index(part.term(layout))] += moved
        for transfer in self.transfers:
            moved = np.interp(rows.x[:, transfer.column], knots[transfer.column], transfer.values)
            values[transfer.term] -= moved
            values[terms.index((layout.feature_of[transfer.column],))] += moved
        return values


def hats_at(values: Array, knots: Array) -> sparse.csr_array:
    """Return shape (values, knots): the basis of piecewise-linear functions."""
    place = np.interp(values, knots, np.arange(len(knots)))
    left = np.floor(place).astype(int)
    indices = np.column_stack([left, np.minimum(left + 1, len(knots) - 1)]).ravel()
    heights = np.column_stack([1 - (place - left), place - left]).ravel()
    starts = np.arange(0, len(heights) + 1, 2)
    return sparse.csr_array((heights, indices, starts), (len(values), len(knots)))


class Purifier:
    """Serves every network of one fit, since they share most of their regressions."""

    def __init__(self, engine: Engine, rows: DeviceRows, layout: Layout) -> None:
        self._engine, self._rows, self._layout = engine, rows, layout
        weight = np.ones(len(rows)) if rows.weight is None else rows.weight.astype(float)
        self._shares = weight / weight.sum()
        self.knots: dict[int, Array] = {}
        self._hats, self._block = cache(self._make_hats), cache(self._make_block)

    def _make_hats(self, column: int) -> sparse.csr_array:
        values = self._rows.x[:, column].astype(float)
        count = min(max(len(values) // ROWS_FOR_A_KNOT, MIN_KNOTS), MAX_KNOTS)
        knots = np.unique(values)
        if len(knots) > min(2 * count, MAX_KNOTS):
            knots = np.unique(np.quantile(values, np.linspace(0, 1, count), method="nearest"))
        self.knots[column] = knots
        return hats_at(values, knots)

    def _make_block(self, first: int, second: int) -> Array:
        if first > second:
            return self._block(second, first).T
        return (self._hats(first).T @ (self._hats(second) * self._shares[:, None])).toarray()

    def terms(self, network: Network, main_parts: list[MainPart] | None = None) -> Terms:
        """With `main_parts`, the fit has purified the interactions, and they are all that moves."""
        return self.of_outputs([Submodel(network, np.nan, main_parts=main_parts)])[0]

    def of_outputs(self, sizes: Sequence[Submodel]) -> list[Terms]:
        """The networks have the same units, and get the same terms and cancelling groups."""
        found = [self._purified(s.network, s.main_parts, move_pairs=len(sizes) == 1) for s in sizes]
        groups = cancelling_groups(np.sum([covariance for _, covariance in found], axis=0))

        def measured(terms: Terms, covariance: Array) -> Terms:
            sums = (float(covariance[np.ix_(g.terms, g.terms)].sum()) for g in groups)
            own = [replace(g, variance=max(v, 0.0)) for g, v in zip(groups, sums, strict=True)]
            return replace(terms, variances=covariance.diagonal().copy(), cancelling=own)

        return [measured(*pair) for pair in found]

    def _purified(
        self, network: Network, main_parts: list[MainPart] | None, move_pairs: bool
    ) -> tuple[Terms, Array]:
        """Also return the terms' covariance."""
        engine, rows, layout = self._engine, self._rows, self._layout
        components, nothing = layout.components(network), np.zeros(0)
        groups = layout.groups(network, components)
        raw = engine.group_outputs(network, rows, *groups, len(components))
        means = raw @ self._shares
        raw -= means[:, None]
        if main_parts is not None:
            sets = Terms(network, means, [], [], nothing).feature_sets(layout)
            raw, moves = np.pad(raw, [(0, len(sets) - len(raw)), (0, 0)]), []
            for interaction, part in main_parts:
                moved = engine.predict(part, rows)
                moved -= (mean := moved @ self._shares)
                raw[place := components.index(interaction)] -= moved
                raw[sets.index(layout.components(part)[0])] += moved
                moves.append(MovedPart(place, replace(part, b2=float(np.float32(-mean)))))
            return Terms(network, means, moves, [], nothing), (raw * self._shares) @ raw.T
        pairs = list(shared_pair_parts(engine, rows, layout, network, raw)) if move_pairs else []
        terms = Terms(network, means, pairs, [], nothing)
        sets = terms.feature_sets(layout)
        values = terms.values(engine, rows, layout, {}, purify=True)
        transfers = []
        for place, features in enumerate(sets):
            if len(features) == 1:
                continue
            own = np.isin(layout.feature_of, features) & layout.for_units
            columns = np.flatnonzero(own).tolist()
            for column, heights in zip(columns, self._regress(values[place], columns), strict=True):
                moved = self._hats(column) @ heights
                mean = moved @ self._shares
                values[place] -= moved - mean
                values[sets.index((layout.feature_of[column],))] += moved - mean
                transfers.append(Transfer(place, column, (heights - mean).astype(np.float32)))
        return replace(terms, transfers=transfers), (values * self._shares) @ values.T

    def _regress(self, values: Array, columns: list[int]) -> list[Array]:
        gram = np.block([[self._block(a, b) for b in columns] for a in columns])
        pulls = [self._hats(column).T @ (values * self._shares) for column in columns]
        ridge = np.diag(RIDGE * gram.diagonal() + 1e-12)
        heights = np.linalg.solve(gram + ridge, np.concatenate(pulls))
        return np.split(heights, np.cumsum([len(pull) for pull in pulls])[:-1])
