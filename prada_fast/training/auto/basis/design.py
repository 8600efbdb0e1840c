"""The rows of the basis search, and blocks of units as columns over them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from prada_fast.data.features.layout import FeatureSet, Layout
from prada_fast.engine import DeviceRows
from prada_fast.engine.host import write_outputs
from prada_fast.network import Array
from prada_fast.training.auto.basis.dictionary import Dictionary, Key
from prada_fast.training.auto.basis.posterior import spans, with_ridge
from prada_fast.training.linalg import gram_of
from prada_fast.training.workers import each, pieces

RESOLUTION = 1e-6  # of float32 products, relative to the largest
NEGLIGIBLE = 0.15  # a column whose size is under this share of the ridge is left out
CACHED_ANCHORS = 48
ANCHOR_RIDGE = 1e-3  # shares a function evenly between near-copies of a feature


@dataclass(frozen=True, eq=False)
class Block:
    """A block's units, turned so that their columns are orthogonal, the longest first.
    Turning keeps a prior of equal variance on the units' weights as it is."""

    key: Key
    mixture: Array  # (units and then anchors, columns)
    gram: Array  # of the columns: diagonal but for rounding, which a close fit would magnify

    @property
    def width(self) -> int:
        return len(self.gram)

    @property
    def sizes(self) -> Array:
        return self.gram.diagonal()

    def first(self, count: int) -> "Block":
        return Block(self.key, self.mixture[:, :count], self.gram[:count, :count])

    def useful_width(self, ridge: float) -> int:
        return max(int(np.sum(self.sizes > NEGLIGIBLE * ridge)), 1)


class Purified(NamedTuple):
    outputs: Array  # of the units, and then of the anchors
    mixture: Array  # from those to the purified units
    gram: Array  # of the purified units
    offsets: dict[int, Array]  # what was taken out, by feature: (anchor units, units)


class Design:
    """A column is centred and multiplied by the root of the weights. Rows that only judge the fit
    come after the `n` that it is made on, and enter no product."""

    def __init__(self, rows: DeviceRows, judged: DeviceRows | None, layout: Layout) -> None:
        self.n, self.layout = len(rows), layout
        parts = [rows] if judged is None else [rows, judged]
        self.x = np.hstack([part.x.T for part in parts])
        weights = [np.ones(len(p)) if p.weight is None else p.weight for p in parts]
        self.root = np.sqrt(np.concatenate([w / w.mean() for w in weights])).astype("f")
        self.mass = float(self.n)  # the sum of the weights
        self._is_weighted = bool((self.root != 1).any())
        self.y = self.centred(np.concatenate([part.target for part in parts])[None] * self.root)[0]
        self.dictionary = Dictionary(self.x[:, : self.n], layout)
        self._anchor = lru_cache(CACHED_ANCHORS)(self._make_anchor)

    def centred(self, columns: Array) -> Array:
        """In place."""
        means = (columns[:, : self.n] @ self.root[: self.n])[:, None] / np.float32(self.mass)
        columns -= means * self.root if self._is_weighted else means
        return columns

    def product(self, first: Array, second: Array) -> Array:
        return (first[:, : self.n] @ second[..., : self.n].T).astype(float)

    def shared_product(self, first: Array, second: Array) -> Array:
        """As `product`, on all threads."""
        work = len(first) * self.n * max(len(second) if second.ndim > 1 else 0, 8)
        parts = each(lambda own: self.product(first[own], second), pieces(len(first), work))
        return np.concatenate(parts)

    def gram_of(self, columns: Array) -> Array:
        """As `shared_product` with themselves, in half the time."""
        return gram_of(columns[:, : self.n])

    def outputs(self, keys: Sequence[Key], anchored: FeatureSet = ()) -> Array:
        """Return the columns of the keys' units, and then of these features' anchors."""
        blocks = [self.dictionary.units(key) for key in keys]
        anchors = [self._anchor(feature)[0] for feature in anchored]
        count = sum(units.size for units in blocks)
        columns = np.empty((count + sum(map(len, anchors)), len(self.root)), np.float32)
        start = 0
        for units in blocks:
            own, start = columns[start : start + units.size], start + units.size
            write_outputs(units.network, self.x[units.columns], self.root, own)
        self.centred(columns[:count])
        if anchors:
            np.concatenate(anchors, out=columns[count:])
        return columns

    def _make_anchor(self, feature: int) -> tuple[Array, Array]:
        """Return nearly orthonormal columns that span a feature's smoother effects, and the
        weights of its anchor units in each."""
        if not (keys := self.dictionary.anchor_keys(feature)):
            return self.outputs([]), np.zeros((0, 0))
        outputs = self.outputs(keys)
        sizes, axes = np.linalg.eigh(self.product(outputs, outputs))
        # A shape that only a few rows tell apart would need huge weights.
        kept = sizes > 1e-4 * sizes[-1]
        weights = (axes[:, kept] / np.sqrt(sizes[kept])).astype("f")
        return weights.T @ outputs, weights

    def purified(self, keys: Sequence[Key]) -> Purified:
        """Take out of one term's units what its features explain one by one, if it has several."""
        anchored = keys[0].term * (len(keys[0].term) > 1)
        outputs = self.outputs(keys, anchored)
        gram, count = (
            self.product(outputs, outputs),
            sum(self.dictionary.units(k).size for k in keys),
        )
        ridge = ANCHOR_RIDGE * np.eye(len(gram) - count)
        shares = np.linalg.solve(gram[count:, count:] + ridge, gram[count:, :count])
        mixture = np.vstack([np.eye(count), -shares])
        offsets, start = {}, 0
        for feature in anchored:
            weights = self._anchor(feature)[1]
            offsets[feature] = weights @ shares[start : start + weights.shape[1]]
            start += weights.shape[1]
        return Purified(outputs, mixture, mixture.T @ gram @ mixture, offsets)

    def main_parts(self, term: FeatureSet, values: Array) -> dict[int, Array]:
        """Return what each feature of an interaction explains of a column."""
        if len(term) == 1:
            return {}
        anchors = [self._anchor(feature)[0] for feature in term]
        every = np.vstack(anchors)
        gram = self.product(every, every) + ANCHOR_RIDGE * np.eye(len(every))
        shares = np.linalg.solve(gram, self.product(every, values))
        places = spans([len(own) for own in anchors])
        return {f: shares[p] @ every[p] for f, p in zip(term, places, strict=True)}

    def unmixed(self, key: Key, known: Block | None = None) -> tuple[Block, Array]:
        """Return a block, as given or newly made, and the outputs that its mixture applies to.
        A new one's `gram` is only as exact as judging it needs."""
        if known:
            return known, self.outputs([key], key.term * (len(key.term) > 1))
        pure = self.purified([key])
        sizes, axes = np.linalg.eigh(pure.gram)
        kept = np.flatnonzero(sizes > RESOLUTION * max(sizes[-1], self.n))[::-1]
        mixture = (pure.mixture @ axes[:, kept]).astype("f")
        return Block(key, mixture, np.diag(sizes[kept])), pure.outputs

    def mixed(self, block: Block, outputs: Array) -> tuple[Block, Array]:
        """Return the block with its columns' own products, and those columns."""
        columns = block.mixture.T @ outputs
        return replace(block, gram=with_ridge(self.product(columns, columns), 0.0)), columns

    def block(self, key: Key, known: Block | None = None) -> tuple[Block, Array]:
        return self.mixed(*self.unmixed(key, known))


class WorkingDesign(Design):
    """A design whose weights are multiplied by a loss's curvature. Interactions are still purified
    under the plain weights, since those are what a picture averages over."""

    def __init__(self, plain: Design, curvature: Array) -> None:
        vars(self).update(vars(plain))
        self._plain, self._is_weighted = plain, True
        self._blocks: dict[Key, Block] = {}
        self.factors = np.sqrt(curvature).astype("f")
        self.root = plain.root * self.factors
        self.mass = float(np.sum(self.root[: self.n] ** 2, dtype=float))

    def _reweighted(self, columns: Array) -> Array:
        columns *= self.factors
        return self.centred(columns)

    def purified(self, keys: Sequence[Key]) -> Purified:
        pure = self._plain.purified(keys)
        outputs = self._reweighted(pure.outputs)
        return pure._replace(gram=pure.mixture.T @ self.product(outputs, outputs) @ pure.mixture)

    def unmixed(self, key: Key, known: Block | None = None) -> tuple[Block, Array]:
        """A known block's products may be those of an earlier curvature."""
        block, outputs = self._plain.unmixed(key, known)
        outputs = self._reweighted(outputs)
        if (made := self._blocks.get(key)) is None or made.mixture is not block.mixture:
            gram = block.mixture.T @ self.product(outputs, outputs) @ block.mixture
            made = self._blocks[key] = replace(block, gram=gram)
        return made, outputs

    def block(self, key: Key, known: Block | None = None) -> tuple[Block, Array]:
        block, outputs = self._plain.unmixed(key, known)
        columns = self._reweighted(block.mixture.T @ outputs)
        return replace(block, gram=with_ridge(self.product(columns, columns), 0.0)), columns
