"""The blocks chosen so far, and their fit."""

import math
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from itertools import pairwise, product

import numpy as np

from prada_fast.data.features.layout import FeatureSet
from prada_fast.data.features.outliers import FAR, handful
from prada_fast.losses import NOISE_FLOOR
from prada_fast.network import Array
from prada_fast.training.auto.basis.caution import FOR_MEASUREMENTS
from prada_fast.training.auto.basis.design import Block, Design
from prada_fast.training.auto.basis.dictionary import Key
from prada_fast.training.auto.basis.posterior import Elimination, Posterior, spans

CAPACITY = 2600  # columns, with those of blocks that were dropped again
MAX_WEIGHT = 3.0  # the widest prior's deviation: larger weights lose digits as they cancel
OUTLIER_SIGMAS = 4.0
MAX_INFLUENCE = 3.0  # how far a row may pull its own prediction, in the noise's deviations
SKETCH, EXACT_ROWS = 32, 400  # for leverages


@dataclass(eq=False)
class Member:
    block: Block
    places: Array  # among the stored columns
    ridge: float
    weights: Array | None = None  # where a solver that iterates left them


class Regression:
    """By least squares. A *gain* is in evidence, and `stake` is the gain that counts as all of the
    error."""

    caution, has_plain_weights = FOR_MEASUREMENTS, True
    epoch = 0  # counts the times that the stored columns have changed

    def __init__(self, design: Design, effective_rows: float) -> None:
        self.design, self.effective_rows = design, effective_rows
        self.members: dict[Key, Member] = {}
        self.stored = 0
        self._columns = np.empty((CAPACITY, len(design.y)), np.float32)
        self._gram = np.zeros((CAPACITY, CAPACITY))
        self.target = design.y[: design.n].copy()
        self.refit()

    @property
    def columns(self) -> Array:
        return self._columns[: self.stored]

    @property
    def places(self) -> Array:
        return np.concatenate([np.zeros(0, int), *(m.places for m in self.members.values())])

    @property
    def gram(self) -> Array:
        """A copy, for the members' columns."""
        places = self.places
        gram, ends = np.empty((len(places), len(places))), np.flatnonzero(np.diff(places) != 1) + 1
        runs = [
            (slice(start, end), slice(places[start], places[end - 1] + 1))
            for start, end in pairwise([0, *ends, len(places)] if len(places) else [])
        ]
        for (rows, stored_rows), (columns, stored_columns) in product(runs, repeat=2):
            gram[rows, columns] = self._gram[stored_rows, stored_columns]
        return gram

    def least_ridge(self, key: Key) -> float:
        return self.noise / MAX_WEIGHT**2

    @property
    def stake(self) -> float:
        return self.effective_rows

    @property
    def error(self) -> float:
        """The expected error on new rows, for `gained_since`."""
        return self.variance

    @property
    def pulls(self) -> Array:
        """How hard each row pulls on its score, over the root of its plain weight."""
        return self.residuals

    def covariances(self) -> Array:
        """Return the members' products under the plain weights, on the scale of `gram`."""
        return self.gram

    def gained_since(self, error: float) -> float:
        """Return the share of the stake."""
        return 1 - self.error / error

    def relative_noise(self) -> Array:
        """Return each row's squared residual, over what is expected of it."""
        return self.residuals**2 / (np.mean(self.residuals**2) + 1e-30)

    def log_error(self, squares: float, freedom: float) -> float:
        """Return that of other weights, as a share of the target's variance: by generalised
        cross-validation."""
        spare = max(1 - freedom / self.effective_rows, 0.05)
        return math.log(squares / self.design.n + NOISE_FLOOR) - 2 * math.log(spare)

    def checked_rise(self, gaussian: Elimination, places: Array, rise: float) -> float:
        """`rise` is what the quadratic model says that removing these weights costs."""
        return rise

    @contextmanager
    def turn(self) -> Iterator[None]:
        """Surrounds work on this fit, where several take turns."""
        yield

    def block_spans(self) -> dict[Key, Array]:
        """Return each member's places among the members' columns."""
        widths = [member.block.width for member in self.members.values()]
        return dict(zip(self.members, spans(widths), strict=True))

    def term_spans(self) -> dict[FeatureSet, Array]:
        found: dict[FeatureSet, list[Array]] = {}
        for key, span in self.block_spans().items():
            found.setdefault(key.term, []).append(span)
        return {term: np.concatenate(own) for term, own in found.items()}

    def add(self, block: Block, columns: Array, cross: Array, ridge: float) -> None:
        """`cross` holds the products with all the stored columns."""
        start, end = self.stored, self.stored + block.width
        self._columns[start:end] = columns
        self._gram[:start, start:end], self._gram[start:end, :start] = cross, cross.T
        self._gram[start:end, start:end] = block.gram
        self.members[block.key] = Member(block, np.arange(start, end), ridge)
        self.stored = end

    def add_all(self, blocks: list[tuple[Block, float]], most: int) -> None:
        """Add these, with their ridges, as far as `most` columns in all."""
        first, added = self.stored, []
        for block, ridge in blocks:
            if (end := self.stored + block.width) <= most:
                added.append(Member(block, np.arange(self.stored, end), ridge))
                self.members[block.key], self.stored = added[-1], end
        self._store(added, first)

    def _store(self, members: Collection[Member], first: int) -> None:
        """Make the columns of members that lie side by side from `first` on, and their products."""
        blocks = self.design.with_means([member.block for member in members])
        for member, own in zip(
            members, self.design.built(blocks, self.columns[first:]), strict=True
        ):
            member.block = own.block
        old, new = slice(first), slice(first, self.stored)
        self._gram[new, new] = self.design.gram_of(self._columns[new])
        self._gram[new, old] = self.design.shared_product(self._columns[new], self._columns[old])
        self._gram[old, new] = self._gram[new, old].T

    def copy_of_members(self) -> dict[Key, Member]:
        return {key: replace(member) for key, member in self.members.items()}

    def restore(self, members: dict[Key, Member]) -> None:
        self.members = members
        self.refit()

    def drop(self, keys: Collection[Key]) -> None:
        self.members = {key: member for key, member in self.members.items() if key not in keys}

    def refit(self, only_added: bool = False) -> None:
        """`only_added` says that nothing else has changed since the last refit."""
        self._factorise(self.posterior.root if only_added else None)
        self._solve()

    def _factorise(self, start: Array | None) -> None:
        ridges = [member.ridge for member in self.members.values()]
        widths = [member.block.width for member in self.members.values()]
        self.posterior = Posterior.of(self.gram, np.repeat(ridges, np.array(widths, int)), start)

    def _solve(self) -> None:
        n = self.design.n
        self.pull = self.design.shared_product(self.columns, self.target)[self.places]
        self.weights = self.posterior.weights(self.pull)
        self.fitted = self.predict(self.weights)
        self.residuals = self.target - self.fitted[:n]
        self.freedom = float(self.posterior.freedom.sum())
        self.squares = float(np.sum(self.residuals**2, dtype=float))
        self.variance = self.squares / max(n - 1 - self.freedom, 0.05 * n) + NOISE_FLOOR
        # Unequal weights and correlated errors act like more noise.
        self.noise = self.variance * n / self.effective_rows

    def predict(self, weights: Array) -> Array:
        spread_out = np.zeros(self.stored, np.float32)
        spread_out[self.places] = weights
        return spread_out @ self.columns

    def update_ridges(self) -> None:
        """One of MacKay's steps toward the greatest evidence."""
        for member, span in zip(self.members.values(), self.block_spans().values(), strict=True):
            freedom = max(float(self.posterior.freedom[span].sum()), 1e-6)
            wanted = self.noise * freedom / (float(np.sum(self.weights[span] ** 2)) + 1e-30)
            member.ridge = min(
                max(wanted, self.least_ridge(member.block.key)), 1e3 * float(member.block.sizes[0])
            )

    def limit_outliers(self) -> None:
        """Draw the few largest residuals in to the next, so that they cannot pay for a block."""
        n = self.design.n
        residuals = self._own_residuals()
        next_largest = np.partition(np.abs(residuals), n - 1 - handful(n))[n - 1 - handful(n)]
        bound = max(float(next_largest), OUTLIER_SIGMAS * self.variance**0.5)
        self.target = self.fitted[:n] + residuals.clip(-bound, bound)

    def _own_residuals(self) -> Array:
        """Before any is drawn in."""
        return (self.design.y - self.fitted)[: self.design.n]

    def leverages(self) -> Array:
        """Exact where they or their effects are large, and elsewhere within about a quarter."""
        n, places, root = self.design.n, self.places, self.posterior.root
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (SKETCH, len(places)))
        probes = np.zeros((SKETCH, self.stored), np.float32)
        probes[:, places] = signs @ root
        leverages = np.mean((probes @ self.columns[:, :n]) ** 2, axis=0, dtype=float)
        stakes = leverages * (self.variance**0.5 + np.abs(self._own_residuals()))
        exact = np.argsort(-stakes, kind="stable")[:EXACT_ROWS]
        exact = np.union1d(exact, np.flatnonzero(leverages > 0.25))
        whitened = self.posterior.whitened(self.columns[:, exact][places].astype(float))
        leverages[exact] = np.sum(whitened**2, axis=0)
        return np.minimum(leverages + 1 / n, 0.999)

    def limit_influence(self, leverages: Array) -> None:
        """Move each target toward what the other rows predict, until leaving its row out would
        move the prediction by no more than `MAX_INFLUENCE`, or `FAR` if that is more: with
        little noise, every row rightly has pull."""
        bound = max(MAX_INFLUENCE * self.variance**0.5, FAR) / leverages
        for _ in range(2):
            left_out = self.residuals / (1 - leverages)
            excess = left_out - left_out.clip(-bound, bound)
            if not excess.any():
                return
            self.target = (self.target - excess).astype("f")
            self._solve()

    def own_posterior(self, term: FeatureSet) -> Posterior:
        """Return that of a term's columns, if they were all."""
        own = [member for key, member in self.members.items() if key.term == term]
        places = np.concatenate([np.zeros(0, int), *(member.places for member in own)])
        ridge = np.repeat([member.ridge for member in own], [m.block.width for m in own] or 0)
        return Posterior.of(self._gram[np.ix_(places, places)], ridge)

    def extend(self, cross: Array, columns: Array) -> Array:
        """Bring products with the stored columns up to date."""
        missing = self.columns[len(cross) :]
        return np.vstack([cross, self.design.shared_product(missing, columns)])
