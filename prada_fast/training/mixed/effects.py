"""Estimates the sites' offsets and the errors' AR(1) correlation from working residuals."""

from dataclasses import dataclass

import numpy as np

from prada_fast.data.streaming.store import EncodedRows
from prada_fast.engine import DeviceRows, Engine
from prada_fast.engine.stream import RowStream
from prada_fast.network import Array, Network

MAX_RHO = 0.99
REWEIGHTINGS, MAX_STEP = 5, 1.0  # for a loss other than least squares


@dataclass(frozen=True)
class SiteEffects:
    means: Array  # each site's mean residual
    mean_variances: Array  # the variance of that mean around the site's true offset
    center: float  # what the sites share, which belongs in the intercept
    variance: float  # of the true offsets
    noise: float  # the variance within a site
    rho: float

    @property
    def offsets(self) -> Array:
        """The best linear unbiased predictions."""
        return (self.means - self.center) * self.variance / (self.variance + self.mean_variances)


def _site_sums(
    engine: Engine,
    rows: DeviceRows,
    chunk: EncodedRows,
    networks: list[Network],
    output: int,
    offsets: Array,
) -> Array:
    """The scores include these offsets, and the residuals get them back."""
    scores, n_sites = engine.scores(networks, rows), len(offsets)
    site = np.zeros(len(rows), int) if chunk.site is None else chunk.site
    r = engine.loss.working_residuals(rows.target, scores)[output] + offsets[site]
    weight = engine.loss.working_weights(rows.target, scores, rows.weight)[output]
    later = np.zeros(0, int) if chunk.follows is None else np.flatnonzero(chunk.follows[1:]) + 1
    later = later[site[later] == site[later - 1]]
    a, b = r[later - 1], r[later]
    by_row = [np.bincount(site, v, n_sites) for v in (None, weight, weight * r, weight * r * r)]
    by_pair = [np.bincount(site[later], v, n_sites) for v in (None, a, b, a * a, a * b)]
    return np.array([*by_row, *by_pair], float)


def estimate_effects(
    stream: RowStream, network: Network, n_sites: int, rho: float | None = None
) -> SiteEffects:
    """`stream` must have no offsets taken off. A given `rho` is used instead of an estimate."""
    return effects_by_output(stream, [network], np.zeros((1, n_sites)), rho)[0]


def effects_by_output(
    stream: RowStream, networks: list[Network], start: Array, rho: float | None = None
) -> list[SiteEffects]:
    """Penalised quasi-likelihood, from offsets of shape (outputs, sites)."""
    loss, shape = stream.view.loss, (9, start.shape[1])
    if loss.has_constant_curvature:
        return [_from_sums(stream.total(_site_sums, shape, networks, 0, 0 * start[0]), rho, None)]
    offsets, found = start.copy(), {}
    for output in list(range(len(networks))) * REWEIGHTINGS:
        shifted = stream.seen_with(offsets=offsets if len(networks) > 1 else offsets[0])
        sums = shifted.total(_site_sums, shape, networks, output, offsets[output])
        effects = found[output] = _from_sums(sums, 0.0, loss.fixed_dispersion)
        step = effects.offsets + effects.center - offsets[output]
        offsets[output] += step.clip(-MAX_STEP, MAX_STEP)
    return list(found.values())


def _from_sums(sums: Array, rho: float | None, dispersion: float | None) -> SiteEffects:
    count, weight, total, squares, pairs, a, b, aa, ab = sums
    seen = weight > 0
    means = total / np.where(seen, weight, 1)
    spare_rows = count.sum() - seen.sum()
    noise = (
        dispersion or max(float(np.sum(squares - total * means)), 0.0) / max(spare_rows, 1) + 1e-12
    )
    if rho is None:
        lagged = float(np.sum(aa - 2 * means * a + pairs * means**2))
        rho = float(np.sum(ab - means * (a + b) + pairs * means**2)) / lagged if lagged > 0 else 0.0
        # Taking off a site's own mean lowers the correlation by about (1 + rho) / its rows.
        rho += (1 + rho) * np.count_nonzero(pairs) / max(pairs.sum(), 1)
        rho = float(np.clip(rho, -MAX_RHO, MAX_RHO))
    inflation = np.minimum((1 + rho) / (1 - rho), np.maximum(count, 1))
    mean_variances = np.where(seen, noise * inflation / np.where(seen, weight, 1), np.inf)

    # Fisher scoring for the likelihood of the sites' means.
    center, variance = 0.0, float(np.var(means[seen]))
    for _ in range(30):
        precision = 1 / (variance + mean_variances[seen])
        center = float(np.average(means[seen], weights=precision))
        excess = (means[seen] - center) ** 2 - mean_variances[seen]
        variance = max(float(np.average(excess, weights=precision**2)), 0.0) if spare_rows else 0.0
    return SiteEffects(means, mean_variances, center, variance=variance, noise=noise, rho=rho)
