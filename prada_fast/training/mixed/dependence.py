"""Runs a schedule on rows whose errors depend on each other: by site, along runs, or both.

A pilot model separates the offsets from the features' effects. What varies within sites is
selected on the rows, discounted for their correlation. What varies mostly between sites is selected
on one row for each site, since only the sites are independent evidence about it. The schedule then
runs in full on the rows less their offsets.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from prada_fast.data.features.shrinkage import bin_codes, partial_residuals
from prada_fast.data.streaming.store import EncodedRows
from prada_fast.engine.stream import RowStream
from prada_fast.losses import SquaredError
from prada_fast.network import Array, Network
from prada_fast.training.auto.criterion import Search
from prada_fast.training.auto.refit import refit
from prada_fast.training.blas import one_blas_thread
from prada_fast.training.mixed.effects import SiteEffects, estimate_effects
from prada_fast.training.mixed.gls import prune_under_sites
from prada_fast.training.problem import FitResult, Problem

PILOT_RHO = 0.5  # a guess; the first fit only has to leave residuals that are mostly noise
PILOT_ROWS = 40_000
ALTERNATIONS = 3  # between the offsets with the output weights, and all the weights
MIN_SITES = 10
# Shares of a feature's variance that lie between sites.
STEADY, MOSTLY_BETWEEN = 0.999, 0.6

Schedule = Callable[[Problem], FitResult]


@one_blas_thread()
def fit_dependent(
    schedule: Schedule,
    problem: Problem,
    sample: EncodedRows,
    n_sites: int,
    held_sites: Array | None,
) -> tuple[FitResult, SiteEffects]:
    """`sample` is `problem.rows`, with their sites."""
    site = np.zeros(len(sample.y), int) if sample.site is None else sample.site
    sample = sample._replace(site=site, follows=None)
    sites = _Sites(schedule, problem, sample, site, count=n_sites, held_sites=held_sites)
    effects = estimate_effects(problem.all_rows, sites.pilot(), n_sites)
    fit = schedule(sites.less(effects.offsets, effects.rho, sites.sample))
    effects = estimate_effects(problem.all_rows, fit.network, n_sites)
    _shift(fit, effects.center)
    return fit, effects


def _shift(fit: FitResult, amount: float) -> None:
    chosen = fit.network
    fit.network = replace(chosen, b2=float(np.float32(chosen.b2 + amount)))
    fit.submodels = [
        other._replace(network=fit.network) if other.network is chosen else other
        for other in fit.submodels
    ]


def _plus(first: Network, second: Network) -> Network:
    both = first.joined(second)
    slopes = first.slopes + second.slopes
    return Network.of(both.w1, both.b1, both.w2, first.b2 + second.b2, slopes).compact()


@dataclass(frozen=True)
class _Sites:
    schedule: Schedule
    problem: Problem
    sample: EncodedRows
    site: Array
    count: int
    held_sites: Array | None

    def less(self, offsets: Array, rho: float, rows: EncodedRows) -> Problem:
        """Return the problem on these rows, with the offsets added to every score."""
        load, held = self.problem.engine.load, self.problem.validation
        if held is not None and self.held_sites is not None:
            held = load(held.x, held.target, offset=np.append(offsets, 0)[self.held_sites])
        stream = replace(self.problem.all_rows, offsets=offsets if self.count > 1 else None)
        shifted = load(rows.x, rows.y, rows.weight, offsets[rows.site])
        return replace(self.problem, rows=shifted, validation=held, stream=stream, rho=rho)

    def pilot(self) -> Network:
        layout, stream = self.problem.layout, self.problem.all_rows
        means, shares = self._site_means()
        rows = self.sample.take(slice(PILOT_ROWS))
        steady = set(np.flatnonzero(shares > STEADY).tolist())
        rho = 0.0 if self.problem.rho is None else PILOT_RHO
        first = self.less(self._first_offsets(steady), rho, rows)
        first = replace(first, stream=None, n_total=stream.n_rows, max_components=None)
        pilot = self.schedule(replace(first, is_pilot=True)).network
        if self.count == 1:
            return pilot
        varying = [c for c in layout.components(pilot) if not steady.issuperset(c)]
        pilot = self._settled(layout.part(pilot, varying), rows)
        between = np.flatnonzero(shares > MOSTLY_BETWEEN).tolist()
        # The second turn sees what the first left, with the offsets' variance nearer the truth.
        for _ in range(2 if between and len(np.unique(self.site)) >= MIN_SITES else 0):
            effects = estimate_effects(stream, pilot, self.count)
            pilot = self._settled(_plus(pilot, self._between_sites(between, means, effects)), rows)
        return pilot

    def _site_means(self) -> tuple[Array, Array]:
        """Return the columns' means by site, and each feature's share of variance between sites."""
        x, layout = self.sample.x, self.problem.layout
        sizes = np.bincount(self.site, minlength=self.count)
        sums = [np.bincount(self.site, column, self.count) for column in x.T]
        means = np.reshape(sums, (-1, self.count)).T / np.maximum(sizes, 1)[:, None]
        spare_rows = len(x) - np.count_nonzero(sizes)
        if spare_rows < len(x) / 2:  # with so few repeats, nearly anything would look steady
            return means, np.zeros(layout.n_features)
        within = [np.sum((c - mean[self.site]) ** 2) for c, mean in zip(x.T, means.T, strict=True)]
        parts = np.array(within) / spare_rows, x.var(axis=0, dtype=float)
        inside, whole = (np.bincount(layout.feature_of, part, layout.n_features) for part in parts)
        return means, np.where(whole > 0, 1 - inside / np.maximum(whole, 1e-30), 0)

    def _first_offsets(self, steady: set[int]) -> Array:
        """From an additive fit of step functions."""
        sample, loss = self.sample, self.problem.engine.loss
        columns = zip(sample.x.T, self.problem.layout.feature_of.tolist(), strict=True)
        codes = [bin_codes(column) for column, feature in columns if feature not in steady]
        scores = np.full(len(sample.y), loss.best_constant(sample.y, sample.weight))
        weight = loss.working_weights(sample.y, scores, sample.weight)
        response = loss.working_response(sample.y, scores).astype(float)
        offsets = partial_residuals([*codes, self.site], response, weight)[1][-1]
        return np.pad(offsets, (0, self.count - len(offsets)))

    def _settled(self, network: Network, rows: EncodedRows) -> Network:
        problem, in_rows = self.problem, RowStream.over(self.problem.engine, rows)
        rho = estimate_effects(problem.all_rows, network, self.count).rho
        inflation = replace(problem, rho=rho).inflation(len(rows.y))
        for turn in range(ALTERNATIONS):
            if turn:
                offsets = estimate_effects(in_rows, network, self.count, 0.0).offsets
                shifted = self.less(offsets, rho, rows).rows
                search = Search.on(problem.engine, shifted, problem.layout)
                network = refit(search, network, 2).network
            effects = estimate_effects(in_rows, network, self.count, 0.0)
            network = prune_under_sites(problem.engine, network, rows, effects, inflation)
        return network

    def _between_sites(self, features: list[int], means: Array, effects: SiteEffects) -> Network:
        """Fit the sites' mean residuals on the sites' means of these features."""
        problem, sites = self.problem, self.problem.rng.permutation(np.unique(self.site))
        columns = np.isin(problem.layout.feature_of, features)
        weight = 1 / (effects.variance + effects.mean_variances[sites])
        y = effects.means[sites] - effects.center
        engine = problem.engine.with_loss(SquaredError())  # means are about normal
        spread = float(np.sqrt(np.average(y**2, weights=weight))) or 1.0
        rows = engine.load(means[sites][:, columns], y / spread, weight / weight.mean())
        alone = replace(problem, stream=None, validation=None, rho=None, max_components=None)
        layout = problem.layout.of_features(features)
        alone = replace(alone, engine=engine, rows=rows, layout=layout, is_pilot=True)
        found = self.schedule(alone).network
        w1, slopes = np.zeros((len(columns), found.n_units)), np.zeros(len(columns))
        w1[columns], slopes[columns] = found.w1, found.slopes * spread
        return Network.of(w1, found.b1, found.w2 * spread, found.b2 * spread, slopes)
