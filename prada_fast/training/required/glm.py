"""A generalised linear model on all the rows, with the rest of a fit as its offset.

With g the gradients of half the deviance and H their derivative, Newton's method solves Σ g = 0.
Sites' random offsets are further weights with a ridge, as in Henderson's equations. Each step
eliminates them site by site, so their number costs little.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from prada_fast.data.limits import check_limit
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


class Block(NamedTuple):
    """Some of a chunk's rows. The deviance and its derivatives include the rows' weights."""

    places: slice
    columns: Array  # (1 + functions, rows): the intercept's, and the functions'
    weight: Array
    deviance: float
    gradients: Array  # (outputs, rows)
    curvatures: Array  # (outputs, outputs, rows)


class Solution(NamedTuple):
    """A point of Newton's method. In flat arrays, weights run by output, and then by column."""

    weights: Array  # (outputs, 1 + functions)
    stream: RowStream  # whose view holds the sites' offsets
    deviance: float
    dispersion: float  # the gradients' variance over the curvature
    gradient: Array
    hessian: Array  # both with the sites' offsets eliminated
    site_means: Array  # (sites, outputs, weights): how far the offsets fall as each weight rises
    site_steps: Array  # (sites, outputs): their Newton step, were the weights to stay


def summed_by(codes: Array, count: int, values: Array) -> Array:
    """Add up the last axis of `values` by code. The codes become the first axis."""
    members = sparse.csr_array(
        (np.ones(len(codes)), (codes, np.arange(len(codes)))), (count, len(codes))
    )
    return (members @ values.reshape(-1, len(codes)).T).reshape(count, *values.shape[:-1])


def _curvatures(loss: Loss, y: Array, scores: Array) -> Array:
    if len(scores) > 1:
        chances = loss.inverse_link(scores)
        return (np.eye(len(scores))[..., None] - chances) * chances[:, None]
    if not loss.has_corner:
        return loss.curvature(y, scores)[None]
    chances = loss.gradient(y, scores) + loss.kernel.shape
    return (chances * (1 - chances) / loss.kernel.width)[None]


@dataclass(frozen=True)
class Glm:
    networks: Sequence[Network]  # by output
    bases: Sequence[Basis]
    site_ridges: Array | None = None  # by output; without them, any offsets stay as they are

    @property
    def spans(self) -> list[slice]:
        """Each basis's columns."""
        ends = np.cumsum([1, *(len(basis.mixture) for basis in self.bases)]).tolist()
        return list(map(slice, ends, ends[1:]))

    def start(self) -> Array:
        shape = len(self.networks), 1 + sum(len(basis.mixture) for basis in self.bases)
        what = "weights of required terms and their confounders"
        check_limit(what, shape[0] * shape[1], MAX_WEIGHTS)
        return np.zeros(shape)

    def blocks(self, engine: Engine, rows: DeviceRows, weights: Array) -> Iterator[Block]:
        loss, offsets = engine.loss, engine.scores(self.networks, rows)
        for start in range(0, len(rows), BLOCK_ROWS):
            places = slice(start, start + BLOCK_ROWS)
            x, y = np.ascontiguousarray(rows.x[places].T), rows.target[places].astype(float)
            weight = np.ones(len(y)) if rows.weight is None else rows.weight[places].astype(float)
            columns = np.vstack([np.ones(len(y)), *(basis.values(x) for basis in self.bases)])
            scores = offsets[:, places] + weights @ columns
            deviance = float(loss.deviance(y, scores).ravel() @ weight)
            derivatives = weight * loss.gradient(y, scores), weight * _curvatures(loss, y, scores)
            yield Block(places, columns, weight, deviance, *derivatives)

    def fitted(self, stream: RowStream, weights: Array) -> Solution:
        """Go on from `weights`. A harmful step is cut."""
        best, share = self._solution_at(stream, weights), 1.0
        for _ in range(MAX_STEPS):
            step = np.linalg.solve(best.hessian, best.gradient)
            site_steps = best.site_steps - best.site_means @ step
            least = TOLERANCE * best.dispersion + 1e-14 * stream.n_rows
            are_settled = np.all((share * site_steps) ** 2 <= least)
            if share * step @ best.gradient <= least and are_settled:
                break
            if self.site_ridges is not None and (offsets := best.stream.view.offsets) is not None:
                stream = stream.seen_with(
                    offsets=offsets - share * site_steps.T.reshape(offsets.shape)
                )
            tried = self._solution_at(stream, best.weights - share * step.reshape(weights.shape))
            best, share = (tried, 1.0) if tried.deviance <= best.deviance else (best, share / 4)
        return best

    def _solution_at(self, stream: RowStream, weights: Array) -> Solution:
        outputs, count, flat = len(weights), weights.size, weights.ravel()
        offsets, ridges = np.zeros((0, outputs)), np.ones(outputs)
        if self.site_ridges is not None and stream.view.offsets is not None:
            offsets, ridges = np.atleast_2d(stream.view.offsets).T, self.site_ridges
        sizes = [2, count, count**2, offsets.size * (count + 1)]
        sums = stream.total(_chunk_sums, (sum(sizes),), self, weights, len(offsets))
        (deviance, squares), gradient, hessian, by_site = np.split(sums, np.cumsum(sizes)[:-1])
        hessian, by_site = hessian.reshape(count, count), by_site.reshape(-1, outputs, count + 1)
        intercepts = np.arange(outputs) * weights.shape[1]
        dispersion = squares / (hessian.diagonal()[intercepts].sum() + RIDGE)

        crossed, site_gradients = by_site[..., :-1], by_site[..., -1] + ridges * offsets
        inverses = np.linalg.inv(crossed[..., intercepts] + np.diag(ridges))
        site_means, site_steps = (
            inverses @ crossed,
            np.einsum("skl,sl->sk", inverses, site_gradients),
        )
        crossed = crossed.reshape(-1, count)
        return Solution(
            weights,
            stream,
            deviance + RIDGE * flat @ flat + np.sum(ridges * offsets**2),
            dispersion,
            gradient + RIDGE * flat - site_steps.ravel() @ crossed,
            hessian + RIDGE * np.eye(count) - crossed.T @ site_means.reshape(-1, count),
            site_means,
            site_steps,
        )

    def networks_at(self, weights: Array) -> list[Network]:
        found = []
        for network, row in zip(self.networks, weights, strict=True):
            parts = map(Basis.network, self.bases, (row[span] for span in self.spans))
            every = [network, Network.constant(network.n_columns, row[0]), *parts]
            found.append(Network.summed(every, [1.0] * len(every)))
        return found


def _chunk_sums(
    engine: Engine, rows: DeviceRows, chunk: EncodedRows, glm: Glm, weights: Array, n_sites: int
) -> Array:
    outputs, count = len(weights), weights.size
    scalars, gradient = np.zeros(2), np.zeros(weights.shape)
    hessian, by_site = (
        np.zeros((outputs, count, weights.shape[1])),
        np.zeros((n_sites, outputs, count + 1)),
    )
    for block in glm.blocks(engine, rows, weights):
        scalars += block.deviance, np.sum(block.gradients**2)
        gradient += block.gradients @ block.columns.T
        for output, curvatures in enumerate(block.curvatures):
            crossed = (curvatures[:, None] * block.columns).reshape(count, -1)
            hessian[output] += crossed @ block.columns.T
            if n_sites and chunk.site is not None:
                both = np.vstack([crossed, block.gradients[output]])
                by_site[:, output] += summed_by(chunk.site[block.places], n_sites, both)
    return np.concatenate(
        [scalars, gradient.ravel(), hessian.transpose(0, 2, 1).ravel(), by_site.ravel()]
    )
