"""Centres every term on all the rows, and clears each interaction of its features' main effects.

One pass sums the terms by the bins of their features, and counts the rows by pairs of bins. An
interaction is then regressed on its features' units from those sums alone. The units include the
main effects' own, so nothing that a main effect draws can be undone by an interaction.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cache
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy import sparse

from prada_fast.engine import DeviceRows, Engine
from prada_fast.engine.cells import Axis, CellSums
from prada_fast.network import Array, Network
from prada_fast.terms.shared_pairs import shared_pair_moves
from prada_fast.terms.term import Term, UnitPart, centred
from prada_fast.terms.term_sum import Move, TermSum, unit_moves
from prada_fast.training.auto.basis.dictionary import Dictionary
from prada_fast.training.auto.growth.assembling import level_effects
from prada_fast.training.auto.growth.inputs import Axes, Inputs
from prada_fast.training.problem import Problem, Submodel
from prada_fast.training.shapes.atoms import merged, of_keys, outputs_of

BINS, MOST_CELLS = 256, 1 << 21  # of a number, and of a pair of features
UNIT_LEVEL = 2  # of the dictionary's units that are offered besides the main effect's own
RIDGE = 1e-7  # of the rows' weight: shares a function evenly between near-copies of a feature
Grid = tuple[int, tuple[Axis, ...]]  # the line of values that is summed, and the axes


class Functions(NamedTuple):
    """Those of one number, by the bins of an axis."""

    units: Network
    means: Array  # (bins, functions)
    within: Array  # their covariance within bins


def _sums(
    engine: Engine,
    chunks: Iterable[DeviceRows],
    wholes: Sequence[TermSum],
    inputs: Inputs,
    grids: Sequence[Grid],
) -> Array:
    """Return the cells, each output's summed gradient and curvature, and the sums of each term
    and of the weights."""
    sums = CellSums([axes for _, axes in grids], value_of=[line for line, _ in grids])
    totals, by_line = np.zeros((2, len(wholes))), np.zeros(sum(len(w.terms) for w in wholes) + 1)
    for rows in chunks:
        by_output = [whole.values(engine, rows) for whole in wholes]
        scores = np.array([v.sum(0) + w.intercept for v, w in zip(by_output, wholes, strict=True)])
        scores += 0 if rows.offset is None else rows.offset
        weight = np.ones(len(rows), "f") if rows.weight is None else rows.weight
        totals[0] += engine.loss.gradient(rows.target, scores) @ weight
        totals[1] += engine.loss.curvature(rows.target, scores) @ weight
        values = np.vstack(by_output, dtype=np.float32)
        if rows.weight is not None:
            values *= weight
        by_line += np.append(values.sum(axis=1, dtype=float), weight.sum(dtype=float))
        if grids:
            engine.add_to_cells(sums, engine.load(inputs.narrowed(rows.x, None)), values, weight)
    return np.concatenate([sums.cells, totals.ravel(), by_line])


class Purification:
    def __init__(self, problem: Problem, rows: DeviceRows, sizes: Sequence[Submodel]) -> None:
        """`rows` are a sample, and there is one of `sizes` for each output."""
        self._problem, self._rows, layout = problem, rows, problem.layout
        self._moves = [self._first_moves(size, len(sizes) == 1) for size in sizes]
        pairs = zip(sizes, self._moves, strict=True)
        self._wholes = [TermSum.of(size.network, layout, moves) for size, moves in pairs]
        self._terms = [term for whole in self._wholes for term in whole.terms]
        joint = sorted({f for term in self._terms if term.features[1:] for f in term.features})
        self._inputs = Inputs(layout, joint, problem.rows.x)
        self._narrow = self._inputs.narrowed(rows.x, None)
        self._axes, self._x = Axes(self._inputs, self._narrow, {}), np.ascontiguousarray(rows.x.T)
        self._dictionary = Dictionary(self._x, layout, problem.most_steps)
        self._functions = cache(self._make_functions)

    def _first_moves(self, size: Submodel, move_pairs: bool) -> list[Move]:
        engine, rows, layout = self._problem.engine, self._rows, self._problem.layout
        if size.main_parts is not None or not move_pairs:
            parts = [(term, centred(engine, rows, own)) for term, own in size.main_parts or ()]
            return unit_moves(parts, layout)
        raw = (plain := TermSum.of(size.network, layout)).values(engine, rows, purify=False)
        raw -= rows.mean(raw)[:, None]
        return list(shared_pair_moves(engine, rows, layout, plain.components, raw))

    def _axes_of(self, term: Term) -> list[Axis]:
        """A main effect needs none. A large category is binned by level only if it is read so."""
        coded = {term.columns[column] for column, _, _ in term.own.level_links()}
        inputs = [self._inputs.of_feature[f] for f in term.features if term.features[1:]]
        by_level = [own.feature for own in inputs if own.flags or own.code in coded]
        levels = max([1, *(self._inputs.of_feature[f].levels for f in by_level)])
        bins = min(BINS, 1 << int(math.log2(MOST_CELLS / levels)))
        return [
            self._axes.of_levels(own.feature)
            if own.feature in by_level
            else self._axes.of_number(own.feature, bins)
            for own in inputs
        ]

    def run(self) -> tuple[list[TermSum], Array]:
        """Return the terms, and a Newton step for each output's intercept."""
        axes, grids = [self._axes_of(term) for term in self._terms], dict[Grid, None]()
        for line, own in enumerate(axes):
            grids |= dict.fromkeys((line, (axis,)) for axis in own)
            grids |= dict.fromkeys((0, pair) for pair in combinations(own, 2))
        if not axes:
            return self._wholes, np.zeros(len(self._wholes))
        found = self._problem.all_rows.over_chunks(_sums, self._wholes, self._inputs, list(grids))
        sums = CellSums([own for _, own in grids])
        sums.cells, totals, by_line = np.split(found, [len(sums.cells), -len(axes) - 1])
        cells = {grid: sums[place][..., 0, :] for place, grid in enumerate(grids)}
        lines, wholes = iter(range(len(axes))), []
        for whole, moves in zip(self._wholes, self._moves, strict=True):
            own_lines = [next(lines) for _ in whole.terms]
            wholes.append(
                self._purified(whole, moves, own_lines, axes, cells, by_line / by_line[-1])
            )
        slope, mass = totals.reshape(2, -1)
        return wholes, np.clip(-slope / mass, -1, 1) / min(len(wholes), 2)

    def _purified(
        self,
        whole: TermSum,
        moves: list[Move],
        lines: list[int],
        axes: list[list[Axis]],
        cells: dict[Grid, Array],
        mean_by_line: Array,
    ) -> TermSum:
        layout, mains = self._problem.layout, {term.features: term for term in whole.terms}
        parts = {(source, part.features): [part.network] for source, part in moves}
        means = {}
        for term, line in zip(whole.terms, lines, strict=True):
            means[term.features] = mean_by_line[line]
            if own := axes[line]:
                pairs = zip(term.features, own, strict=True)
                bases = [self._functions(mains[f,], axis) for f, axis in pairs]
                weights = _regressed(bases, line, own, cells)
                for feature, basis, found, axis in zip(
                    term.features, bases, weights, own, strict=True
                ):
                    part = self._part(feature, basis, found, cells[line, (axis,)][:, 1])
                    parts.setdefault((term.features, (feature,)), []).append(part)
        summed = {key: Network.summed(own, [1.0] * len(own)) for key, own in parts.items()}
        summed = {key: own for key, own in summed.items() if own.n_parameters > 1}
        components = layout.components(whole.network)
        # A term that only gains has no mean of its own, so it hands that back to a giver.
        for giver, taker in sorted(summed, key=lambda key: len(key[1])):
            if taker not in components:
                mean, part = means.pop(taker, 0.0), summed[giver, taker]
                summed[giver, taker] = replace(part, b2=float(np.float32(part.b2 - mean)))
                means[giver] += mean
        moves = [(giver, UnitPart(taker, own)) for (giver, taker), own in summed.items()]
        return TermSum.of(whole.network, layout, moves, map(means.__getitem__, components))

    def _part(self, feature: int, basis: Functions | None, found: Array, counts: Array) -> Network:
        """With a mean of zero."""
        if basis is None:
            effects = found - found @ counts / counts.sum()
            own, width = self._inputs.of_feature[feature], self._problem.layout.n_columns
            return level_effects(own, effects * (counts > 0), width)
        return basis.units.with_output_weights(found, -counts @ basis.means @ found / counts.sum())

    def _make_functions(self, main: Term, axis: Axis) -> Functions | None:
        """None stands for a free effect of each level."""
        layout, (feature,) = self._problem.layout, main.features
        if axis.column == self._inputs.of_feature[feature].code_at:
            return None
        keys = [key for key in self._dictionary.main_keys(feature) if key.level <= UNIT_LEVEL]
        units = merged(
            [main.network(layout.n_columns), of_keys(self._dictionary, keys, layout.n_columns)]
        )
        # A skewed number's line would pass its long tail into the interaction.
        units = units.take_units(np.flatnonzero(layout.is_level @ units.mask == 0)).without_slopes(
            ~layout.for_units
        )
        outputs, bins = outputs_of(units, self._x), axis.bins_of(self._narrow)
        shares = 1 / np.bincount(bins)[bins]
        averaging = sparse.csr_array((shares, (bins, np.arange(len(bins)))), (axis.bins, len(bins)))
        means = averaging @ outputs.T
        outputs -= means.T[:, bins].astype("f")
        return Functions(units, means, (outputs @ outputs.T).astype(float) / len(bins))


def _regressed(
    bases: list[Functions | None], line: int, axes: list[Axis], cells: dict[Grid, Array]
) -> list[Array]:
    """Return each feature's weights. The widest category's are eliminated, since their own
    products are diagonal; or without one, the intercept."""
    sums, counts = zip(*(cells[line, (axis,)].T for axis in axes), strict=True)
    total, places = counts[0].sum(), range(len(axes))

    def crossed(a: int, b: int) -> Array:
        if a == b:
            return np.diag(counts[a])
        return cells[0, (axes[a], axes[b])][..., 1] if a < b else crossed(b, a).T

    def lifted(a: int, values: Array) -> Array:
        return values if (basis := bases[a]) is None else basis.means.T @ values

    widest = max((a for a in places if not bases[a]), key=lambda a: axes[a].bins, default=None)
    rest = [a for a in places if a != widest]
    blocks = [[lifted(a, lifted(b, crossed(b, a)).T) for b in rest] for a in rest]
    for place, a in enumerate(rest):
        if basis := bases[a]:
            blocks[place][place] = blocks[place][place] + total * basis.within
    gram: Array = np.block(blocks)
    cross = np.concatenate([lifted(a, sums[a]) for a in rest])
    if widest is None:
        across = np.concatenate([lifted(a, counts[a]) for a in rest])[:, None]
        own_sums, own_counts = sums[0].sum(keepdims=True), total[None]
    else:
        across = np.vstack([lifted(a, crossed(a, widest)) for a in rest])
        own_sums, own_counts = sums[widest], counts[widest] + 1e-30
    gram += RIDGE * total * np.eye(len(gram)) - across / own_counts @ across.T
    weights = np.linalg.solve(gram, cross - across @ (own_sums / own_counts))
    found = np.split(weights, np.cumsum([len(block[0]) for block in blocks])[:-1])
    if widest is not None:
        found.insert(widest, (own_sums - weights @ across) / own_counts)
    return found
