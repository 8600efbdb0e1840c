"""A generalised linear model on all the rows, with the rest of a fit as its offset.

With g the gradients of half the deviance and H their derivative, Newton's method solves Σ g = 0.
The covariance is the sandwich H⁻¹ (Σ g g′) H⁻¹, with g summed within folds where they share noise.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse, stats

from prada_fast.data.limits import check_limit
from prada_fast.data.sharing.folds import BUCKETS
from prada_fast.data.streaming.store import EncodedRows
from prada_fast.engine import DeviceRows, Engine
from prada_fast.engine.stream import RowStream
from prada_fast.losses import Loss
from prada_fast.network import Array, Network
from prada_fast.training.required.bases import Basis

MAX_WEIGHTS = 3000  # a pass's work grows with their square
BLOCK_ROWS = 4096
RIDGE = 1e-4  # of one row: it acts only where the rows say nothing, as between equal functions
TOLERANCE = 1e-5  # of the last step's squared length, in standard errors
MAX_STEPS = 60


class Sums(NamedTuple):
    """Weights run by output, and within one over the intercept and the functions."""

    deviance: float
    gradient: Array
    hessian: Array
    squares: Array  # of the rows' gradients
    by_fold: Array  # (buckets, weights)


def _curvatures(loss: Loss, y: Array, scores: Array) -> Array:
    if not loss.has_corner:
        return loss.curvature(y, scores)
    chances = loss.gradient(y, scores) + loss.kernel.shape
    return chances * (1 - chances) / loss.kernel.width


def _chunk_sums(
    engine: Engine,
    rows: DeviceRows,
    chunk: EncodedRows,
    networks: Sequence[Network],
    bases: Sequence[Basis],
    weights: Array,
) -> Array:
    loss, offsets, count = engine.loss, engine.scores(networks, rows), weights.size
    deviance, by_fold = 0.0, np.zeros((BUCKETS, count))
    hessian, squares = np.zeros((2, count, count))
    for start in range(0, len(rows), BLOCK_ROWS):
        block = slice(start, start + BLOCK_ROWS)
        x, y = np.ascontiguousarray(rows.x[block].T), rows.target[block].astype(float)
        weight = np.ones(len(y)) if rows.weight is None else rows.weight[block].astype(float)
        columns = np.vstack([np.ones(len(y)), *(basis.values(x) for basis in bases)])
        scores = offsets[:, block] + weights @ columns
        deviance += float(loss.deviance(y, scores).ravel() @ weight)
        gradients = ((weight * loss.gradient(y, scores))[:, None] * columns).reshape(count, -1)
        if len(weights) == 1:
            hessian += weight * _curvatures(loss, y, scores) * columns @ columns.T
        else:
            by_class = loss.inverse_link(scores)[:, None] * columns
            hessian += linalg.block_diag(*(weight * by_class @ columns.T))
            hessian -= weight * by_class.reshape(count, -1) @ by_class.reshape(count, -1).T
        squares += gradients @ gradients.T
        folds = np.zeros(len(y), int) if chunk.fold is None else chunk.fold[block]
        members = sparse.csr_array((np.ones(len(y)), (folds, np.arange(len(y)))), (BUCKETS, len(y)))
        by_fold += members @ gradients.T
    return np.concatenate([[deviance], hessian.ravel(), squares.ravel(), by_fold.ravel()])


@dataclass(frozen=True)
class Glm:
    networks: Sequence[Network]  # by output
    bases: Sequence[Basis]

    def start(self) -> Array:
        shape = len(self.networks), 1 + sum(len(basis.mixture) for basis in self.bases)
        check_limit(
            "weights of required terms and their confounders", shape[0] * shape[1], MAX_WEIGHTS
        )
        return np.zeros(shape)

    def _sums(self, stream: RowStream, weights: Array) -> Sums:
        """With the ridge."""
        count, flat = weights.size, weights.ravel()
        size = 1 + (2 * count + BUCKETS) * count
        found = stream.total(_chunk_sums, (size,), self.networks, self.bases, weights)
        hessian, squares, by_fold = np.split(found[1:].reshape(-1, count), [count, 2 * count])
        ridge, gradient = RIDGE * np.eye(count), by_fold.sum(axis=0) + RIDGE * flat
        return Sums(found[0] + RIDGE * flat @ flat, gradient, hessian + ridge, squares, by_fold)

    def fitted(self, stream: RowStream, weights: Array) -> tuple[Array, Sums]:
        """Go on from `weights`, of shape (outputs, 1 + functions). A harmful step is cut."""
        sums, share = self._sums(stream, weights), 1.0
        for _ in range(MAX_STEPS):
            step = share * np.linalg.solve(sums.hessian, sums.gradient)
            dispersion = np.trace(sums.squares) / np.trace(sums.hessian)
            if step @ sums.gradient <= TOLERANCE * dispersion + 1e-14 * stream.n_rows:
                break
            tried = self._sums(stream, moved := weights - step.reshape(weights.shape))
            is_better = tried.deviance <= sums.deviance
            weights, sums, share = (moved, tried, 1.0) if is_better else (weights, sums, share / 4)
        return weights, sums

    def networks_at(self, weights: Array) -> list[Network]:
        ends = np.cumsum([len(basis.mixture) for basis in self.bases])[:-1]
        found = []
        for network, (level, *own) in zip(self.networks, weights, strict=True):
            parts = map(Basis.network, self.bases, np.split(np.array(own), ends))
            every = [network, Network.constant(network.n_columns, level), *parts]
            found.append(Network.summed(every, [1.0] * len(every)))
        return found


def sandwich(sums: Sums, by_folds: bool, fitted_share: float) -> Array:
    """`fitted_share` of the rows' degrees of freedom are gone from the residuals. With few folds
    the covariance is itself uncertain, and is raised so that a normal interval is Student's."""
    meat = sums.squares / (1 - fitted_share)
    if by_folds and (count := int(sums.by_fold.any(axis=1).sum())) > 1:
        student = (stats.t.ppf(0.975, count - 1) / stats.norm.ppf(0.975)) ** 2
        meat = sums.by_fold.T @ sums.by_fold * student * count / (count - 1) / (1 - fitted_share)
    inverse = np.linalg.inv(sums.hessian)
    return inverse @ (meat + RIDGE * np.eye(len(meat))) @ inverse
