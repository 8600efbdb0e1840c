"""The covariance of a GLM's estimates: a sandwich that also holds with few rows or few clusters.

A row moves an estimate by its influence z times its gradient g, so the variance is Σ (z g)², with
z g summed first within clusters that share noise. But a fit hides the noise of whatever it leans
on. A row of leverage h therefore adds h (2 − h) of the variance that the loss expects of it, and
clusters are corrected as by Bell and McCaffrey (2002). Variances are then raised so that a normal
95% interval is Student's.
"""

from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np
from scipy import special

from prada_fast.data.sharing.folds import BUCKETS
from prada_fast.data.streaming.store import EncodedRows
from prada_fast.engine import DeviceRows, Engine
from prada_fast.network import Array
from prada_fast.training.required.glm import RIDGE, Glm, Solution, summed_by

# The field of `EncodedRows` that names a row's cluster.
Clustering = Literal["fold", "crossed_fold", "site"]
MOST_LEVERAGE = 0.9  # of a cluster


class Errors(NamedTuple):
    covariance: Array
    clusters: dict[Clustering, Array]  # the number of equal ones that each estimate's are worth
    spare_rows: float  # degrees of freedom; with none, the covariance is unknown


class _Request(NamedTuple):
    glm: Glm
    weights: Array
    inverse: Array  # of the Hessian
    site_means: Array
    estimates: Array  # (estimates, weights): each is such a sum of the weights
    clusterings: Sequence[Clustering]
    case_weight: float | None


def errors_of(
    glm: Glm,
    solution: Solution,
    estimates: Array,
    clusterings: Sequence[Clustering],
    n_cases: float | None,
) -> Errors:
    """`estimates` has shape (estimates, weights). The rows' weights count any `n_cases`."""
    stream, count, inverse = solution.stream, len(estimates), np.linalg.inv(solution.hessian)
    case_weight = n_cases and stream.n_rows / n_cases
    request = _Request(
        glm, solution.weights, inverse, solution.site_means, estimates, clusterings, case_weight
    )
    sizes = [2, 2 * count**2, len(clusterings) * BUCKETS * 3 * count]
    sums = np.split(stream.total(_chunk_sums, (sum(sizes),), request), np.cumsum(sizes)[:-1])
    (squares, expected), (seen, hidden) = sums[0], sums[1].reshape(2, count, count)

    n_rows, loss = n_cases or stream.n_rows, stream.view.loss
    spare_rows = n_rows - np.linalg.matrix_rank(solution.hessian, 2 * RIDGE) / len(glm.networks)
    offset_share = min(len(glm.networks[0].output_weights) / n_rows, 0.5)  # was fitted to them too
    dispersion = loss.fixed_dispersion or squares / max(expected, 1e-300)
    by_rows = (seen + dispersion * hidden) / (1 - offset_share)
    by_rows *= 1 if loss.fixed_dispersion else _student(max(spare_rows, 1)) ** 2
    # What no row tells apart, as two equal functions, has only the ridge.
    undecided = RIDGE * dispersion * (estimates @ inverse) @ (estimates @ inverse).T

    covariance, clusters = by_rows, dict[Clustering, Array]()
    for name, by_cluster in zip(clusterings, sums[2].reshape(-1, BUCKETS, 3, count), strict=True):
        clustered, worth = _clustered(by_cluster, by_rows)
        clustered /= 1 - offset_share
        covariance = covariance + _positive_part(clustered - by_rows) if clusters else clustered
        clusters[name] = worth
    return Errors(covariance + undecided, clusters, spare_rows)


def _student(freedom: float | Array) -> Array:
    """Return how much wider Student's 95% interval is than the normal one."""
    return special.stdtrit(freedom, 0.975) / special.ndtri(0.975)


def _positive_part(matrix: Array) -> Array:
    sizes, axes = np.linalg.eigh(matrix)
    return axes * sizes.clip(0) @ axes.T


def _clustered(by_cluster: Array, by_rows: Array) -> tuple[Array, Array]:
    """Return the covariance, and the effective number of clusters for each estimate.

    `by_cluster` has shape (clusters, 3, estimates). A cluster moves an estimate by `pulls`. Its
    rows' separate noise gives that the variance `within`, and a noise that they share `together`².
    """
    pulls, within, together = by_cluster.transpose(1, 0, 2)
    leverages = within / (within.sum(axis=0) + 1e-300)
    variances = within + together**2 + 1e-150
    worth = np.minimum(
        variances.sum(0) ** 2 / np.sum(variances**2, 0), 1 / np.sum(leverages**2 + 1e-30, 0)
    )
    pulls = pulls / np.sqrt(1 - leverages.clip(max=MOST_LEVERAGE)) * _student((worth - 1).clip(1))
    hidden = worth**-0.5  # one cluster alone shows nothing, and then the rows' variance is all
    return pulls.T @ pulls + by_rows * np.outer(hidden, hidden), worth


def _chunk_sums(engine: Engine, rows: DeviceRows, chunk: EncodedRows, request: _Request) -> Array:
    """Return the squared gradients and what the loss expects of them, the covariance that the rows
    show and the one that they hide, and what `_clustered` takes."""
    outputs, count = len(request.weights), len(request.estimates)
    scalars, by_rows = np.zeros(2), np.zeros((2, count, count))
    by_cluster = np.zeros((len(request.clusterings), BUCKETS, 3, count))
    directions = request.estimates @ request.inverse
    for block in request.glm.blocks(engine, rows, request.weights):
        # A score's derivatives: (outputs, weights, rows). In `design`, its site's offset follows.
        plain = np.kron(np.eye(outputs), np.ones((1, len(block.columns))))[..., None]
        plain = plain * np.tile(block.columns, (outputs, 1))
        design, curvatures = plain, block.curvatures
        if len(request.site_means) and chunk.site is not None:
            design = plain - request.site_means[chunk.site[block.places]].transpose(1, 2, 0)
        cases = block.weight / request.case_weight if request.case_weight else 1.0
        spreads = np.einsum("kin,lin->kln", request.inverse @ design, design)
        leverages = np.sum(spreads * curvatures, axis=(0, 1)) / max(outputs - 1, 1) / cases
        leverages = leverages.clip(0, 1)
        noisiness = block.weight / cases  # a gradient's variance, over its curvature
        scalars[0] += np.sum(block.gradients**2 / cases)
        scalars[1] += np.trace(curvatures) @ (noisiness * (1 - leverages))

        influences = directions @ design  # (outputs, estimates, rows)
        curved = np.einsum("kln,len->ken", curvatures, influences)
        pulls = np.einsum("ken,kn->en", influences, block.gradients)
        by_rows[0] += pulls / cases @ pulls.T
        shares = noisiness * leverages * (2 - leverages)
        by_rows[1] += np.tensordot(curved * shares, influences, ([0, 2], [0, 2]))

        if request.clusterings:
            pulls = np.einsum("ken,kn->en", directions @ plain, block.gradients)
            within = np.sum(curved * influences, axis=0)
            # As if a cluster's shared noise were as large as one row's.
            typical = np.trace(curvatures).sum() / block.weight.sum()
            values = np.array([pulls, within, curved[0] / np.sqrt(typical + 1e-300)])
        for total, name in zip(by_cluster, request.clusterings, strict=True):
            total += summed_by(
                getattr(chunk, name)[block.places].astype(int) % BUCKETS, BUCKETS, values
            )
    return np.concatenate([scalars, by_rows.ravel(), by_cluster.ravel()])
