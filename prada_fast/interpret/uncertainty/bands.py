"""The standard errors of the purified terms, on the grids that they are drawn over."""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from prada_fast.data.features.layout import FeatureSet
from prada_fast.interpret import grids
from prada_fast.interpret.additive import AdditiveModel
from prada_fast.interpret.purification import hats_at
from prada_fast.interpret.uncertainty.linearised import Parameters
from prada_fast.network import Array

PURIFYING_ROWS = 4000
RIDGE = 1e-4  # of each function's variance
KNOTS = 10


class TermErrors:
    """A term is linear in the parameters too: an interaction is its own columns less their
    regression on functions of each of its features, and a main effect gains what that takes."""

    def __init__(
        self, model: AdditiveModel, parameters: Parameters, x: Array, columns: Array, shares: Array
    ) -> None:
        """`x` and `columns` are of the same rows, with those `shares` of the weight."""
        self._model, self._parameters, layout = model, parameters, model.encoder.layout
        self._sets = model.structure.feature_sets(layout)
        owners = parameters.owners(layout)
        self._own = {term: np.flatnonzero(owners == place) for place, term in enumerate(self._sets)}
        self._means = columns @ shares.astype("f")
        x, columns = x[:, :PURIFYING_ROWS], columns[:, :PURIFYING_ROWS]
        shares = shares[:PURIFYING_ROWS] / shares[:PURIFYING_ROWS].sum()
        joint = [term for term in self._sets if len(term) > 1]
        self._functions = {f: self._functions_of(f, x) for term in joint for f in term}
        on_rows = {f: self._centred(f, x, columns, shares) for f in self._functions}
        self._moves: dict[tuple[FeatureSet, int], Array] = {}
        root = np.sqrt(shares).astype("f")
        for term in joint:
            every = np.vstack([on_rows[feature] for feature in term]) * root
            gram = (every @ every.T).astype(float)
            gram[np.diag_indices_from(gram)] += RIDGE * gram.diagonal() + 1e-9
            own = (columns[self._own[term]] - self._means[self._own[term], None]) * root
            factors = np.linalg.solve(gram, every @ own.T)
            ends = np.cumsum([len(on_rows[feature]) for feature in term])[:-1]
            for feature, part in zip(term, np.split(factors, ends), strict=True):
                self._moves[term, feature] = part

    def _functions_of(self, feature: int, x: Array) -> Callable[[Array, Array], Array]:
        """A fit of fixed units purifies with the main effect's own; any other, with hats."""
        layout, own = self._model.encoder.layout, self._own[feature,]
        if not self._parameters.units_move and len(own):
            return lambda x, columns: columns[own]
        inputs = np.flatnonzero((layout.feature_of == feature) & layout.for_units)
        shares = np.linspace(0, 1, KNOTS)
        knots = {c: np.unique(np.quantile(x[c], shares, method="nearest")) for c in inputs}

        def hats(x: Array, columns: Array) -> Array:
            return sparse.hstack([hats_at(x[c], at) for c, at in knots.items()]).toarray().T

        return hats

    def _centred(self, feature: int, x: Array, columns: Array, shares: Array) -> Array:
        """Return the feature's functions on the rows, and centre them for later calls too."""
        plain = self._functions[feature]
        means = (plain(x, columns) @ shares)[:, None].astype("f")
        self._functions[feature] = lambda x, columns: (plain(x, columns) - means).astype("f")
        return self._functions[feature](x, columns)

    def variances(self, place: int, covariance: Array) -> Array:
        term = self._sets[place]
        x = np.ascontiguousarray(grids.term_grid(self._model, place).x.T)
        columns, places = self._parameters.columns(x), [self._own[term]]
        parts = [columns[places[0]] - self._means[places[0], None]]
        for (other, feature), factors in self._moves.items():
            if term in (other, (feature,)):
                moved = factors.T @ self._functions[feature](x, columns)
                if term == other:
                    parts[0] = parts[0] - moved
                else:
                    parts.append(moved)
                    places.append(self._own[other])
        rows, own = np.vstack(parts, dtype=float), np.concatenate(places)
        return np.maximum(np.sum(covariance[np.ix_(own, own)] @ rows * rows, axis=0), 0)
