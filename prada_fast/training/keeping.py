"""The terms that a refit keeps from an earlier model."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple, Self

import numpy as np

from prada_fast.data.features.encoder import Encoder
from prada_fast.data.features.layout import FeatureSet, Layout
from prada_fast.data.notices import DataWarning
from prada_fast.data.sharing.folds import Folds
from prada_fast.network import Network
from prada_fast.text import listed

TRACE = 1e-6  # the weight of a term that stays although the rows show nothing of it


class EarlierModel(NamedTuple):
    """A refit learns its own encoder, so terms are given by their features' names."""

    encoder: Encoder
    folds: Folds
    terms: list[tuple[str, ...]]  # as a reader sees them, the most important first
    components: dict[tuple[str, ...], int]  # those with units or lines: their detail's bins, or 0

    @property
    def categories(self) -> list[str]:
        leaders = self.encoder.leaders.items()
        return [name for name, own in leaders if own.value_kind == "category" and not own.parameter]


@dataclass(frozen=True)
class KeptTerms:
    terms: list[FeatureSet]
    components: dict[FeatureSet, int]

    @classmethod
    def of(cls, earlier: EarlierModel, encoder: Encoder) -> Self:
        """A date that an old release read as one feature stands for all of its parts."""
        layout = encoder.layout
        readable = set(layout.feature_of[layout.for_lines | layout.for_units].tolist())

        def placed(names: tuple[str, ...]) -> list[FeatureSet]:
            places = ([p for p in encoder.places_of(name) if p in readable] for name in names)
            return [tuple(sorted(features)) for features in product(*places)]

        if lost := [f"f({', '.join(names)})" for names in earlier.terms if not placed(names)]:
            message = f"the refit lacks {listed(lost)}, since these rows do not vary enough for it"
            warnings.warn(DataWarning(message), stacklevel=2)
        terms = [features for names in earlier.terms for features in placed(names)]
        components = {term: n for names, n in earlier.components.items() for term in placed(names)}
        return cls(terms, components)

    def traces(self, layout: Layout, present: Sequence[FeatureSet]) -> Network:
        """Return a unit or a line of no visible effect for each term that is not `present`."""
        shown = {*present, *((feature,) for term in present for feature in term)}
        networks = [Network.constant(layout.n_columns, 0.0)]
        for term in (term for term in self.terms if term not in shown):
            columns = [np.flatnonzero((layout.feature_of == f) & layout.for_units) for f in term]
            links = np.zeros((layout.n_columns, 1))
            if all(map(len, columns)):
                links[[own[0] for own in columns]] = 1
                signs = layout.signs[:, None]
                networks.append(Network.of(links * np.where(signs, signs, 1), [0.0], [TRACE], 0.0))
            elif len(term) == 1:
                links[np.flatnonzero((layout.feature_of == term[0]) & layout.for_lines)[:1]] = TRACE
                networks.append(Network.of(links[:, :0], [], [], 0.0, links[:, 0]))
        return Network.summed(networks, [1.0] * len(networks))
