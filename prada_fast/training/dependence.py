"""Runs a schedule on rows whose errors depend on each other: by site, along runs, or both.

What varies within sites is selected on the rows, with the offsets taken off and the rows' number
discounted for their correlation. What is constant within a site is selected on one row for each
site, because only the sites are independent evidence about it.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from prada_fast.data.scores import bin_codes, partial_residuals
from prada_fast.data.store import Chunk
from prada_fast.engine.stream import Stream
from prada_fast.network import Array, Network
from prada_fast.training.auto.criterion import Search
from prada_fast.training.auto.refit import refit
from prada_fast.training.blas import one_blas_thread
from prada_fast.training.problem import Alternative, Fit, Problem
from prada_fast.training.site_effects import SiteEffects, estimate_effects
from prada_fast.training.site_gls import prune_under_sites

PILOT_RHO = 0.5  # a guess; the pilot fit only has to leave residuals that are mostly noise
PILOT_ROWS = 30_000
ALTERNATIONS = 4  # between the offsets with the output weights, and all the weights
LEAST_SITES = 10

Schedule = Callable[[Problem], Fit]


@one_blas_thread()
def fit_dependent(
    schedule: Schedule,
    problem: Problem,
    sample: Chunk,
    n_sites: int,
    validation_sites: Array | None,
) -> tuple[Fit, SiteEffects]:
    """`sample` is `problem.rows`, with their sites."""
    site = np.zeros(len(sample.y), int) if sample.site is None else sample.site
    sample = sample._replace(site=site, follows=None)
    steady = _steady_features(problem, sample) if n_sites > 1 else set()
    stream = problem.all_rows

    def without(offsets: Array, rho: float, rows: Chunk) -> Problem:
        load, held = problem.engine.load, problem.validation
        if held is not None and validation_sites is not None:
            held = load(held.x, held.target - np.append(offsets, 0)[validation_sites])
        shifted = load(rows.x, rows.y - offsets[rows.site], rows.weight)
        offset_stream = replace(stream, offsets=offsets if n_sites > 1 else None)
        return replace(problem, rows=shifted, validation=held, stream=offset_stream, rho=rho)

    guess = 0.0 if problem.rho is None else PILOT_RHO
    offsets = _first_offsets(problem, sample, steady, n_sites)
    few_rows = sample.take(slice(PILOT_ROWS))
    few = without(offsets, guess, few_rows)
    pilot = schedule(replace(few, stream=None, n_total=stream.n_rows)).network
    varying = [c for c in problem.layout.components(pilot) if not steady.issuperset(c)]
    pilot = problem.layout.part(pilot, varying)
    if n_sites > 1:
        rho = estimate_effects(stream, pilot, n_sites).rho
        inflation = replace(problem, rho=rho).inflation(len(few_rows.y))
        in_sample = Stream.over(problem.engine, few_rows)
        for turn in range(ALTERNATIONS):
            if turn:
                rows = without(
                    estimate_effects(in_sample, pilot, n_sites, 0.0).offsets, rho, few_rows
                ).rows
                pilot = refit(Search.on(problem.engine, rows, problem.layout), pilot, 2).network
            effects = estimate_effects(in_sample, pilot, n_sites, 0.0)
            pilot = prune_under_sites(problem.engine, pilot, few_rows, effects, inflation)

    effects = estimate_effects(stream, pilot, n_sites)
    fit = schedule(without(effects.offsets, effects.rho, sample))
    effects = estimate_effects(stream, fit.network, n_sites)
    if steady and len(np.unique(site)) >= LEAST_SITES:
        _add(fit, _between_sites(schedule, problem, sample, steady, effects, fit))
        effects = estimate_effects(stream, fit.network, n_sites)
    _add(fit, Fit(Network.constant(problem.layout.n_columns, effects.center)))
    return fit, effects


def _steady_features(problem: Problem, sample: Chunk) -> set[int]:
    """Return the features that never change within a site."""
    assert sample.site is not None
    _, first, place = np.unique(sample.site, return_index=True, return_inverse=True)
    if len(first) > len(sample.y) / 2:  # with so few repeats, nearly anything would look steady
        return set()
    changes = np.array([(column != column[first][place]).any() for column in sample.x.T], bool)
    feature_of = problem.layout.feature_of
    return set(feature_of.tolist()) - set(feature_of[changes].tolist())


def _first_offsets(problem: Problem, sample: Chunk, steady: set[int], n_sites: int) -> Array:
    """From an additive fit of step functions."""
    assert sample.site is not None
    columns = zip(sample.x.T, problem.layout.feature_of.tolist(), strict=True)
    codes = [bin_codes(column) for column, feature in columns if feature not in steady]
    weight = np.ones(len(sample.y)) if sample.weight is None else sample.weight
    offsets = partial_residuals([*codes, sample.site], sample.y.astype(float), weight)[1][-1]
    return np.pad(offsets, (0, n_sites - len(offsets)))


def _between_sites(
    schedule: Schedule,
    problem: Problem,
    sample: Chunk,
    steady: set[int],
    effects: SiteEffects,
    within: Fit,
) -> Fit:
    assert sample.site is not None
    layout = problem.layout
    sites, first = np.unique(sample.site, return_index=True)
    order = problem.rng.permutation(len(sites))
    sites, first = sites[order], first[order]
    columns = np.isin(layout.feature_of, list(steady))
    weight = 1 / (effects.variance + effects.doubts[sites])
    y = effects.means[sites] - effects.center
    spread = float(np.sqrt(np.average(y**2, weights=weight))) or 1.0
    rows = problem.engine.load(sample.x[first][:, columns], y / spread, weight / weight.mean())
    limit = problem.max_components
    room = None if limit is None else limit - len(layout.components(within.network))
    own_layout = layout.of_features(steady)
    alone = replace(problem, stream=None, validation=None, rho=None, n_total=None)
    between = schedule(replace(alone, rows=rows, layout=own_layout, max_components=room))

    def widened(network: Network) -> Network:
        w1, slopes = np.zeros((len(columns), network.n_units)), np.zeros(len(columns))
        w1[columns], slopes[columns] = network.w1, network.slopes * spread
        return Network.of(w1, network.b1, network.w2 * spread, network.b2 * spread, slopes)

    place = (
        [other.network for other in between.alternatives].index(between.network)
        if between.alternatives
        else 0
    )
    smaller = [
        other._replace(network=widened(other.network))
        for other in between.alternatives[place + 1 :]
    ]
    return Fit(widened(between.network), alternatives=smaller)


def _add(fit: Fit, extra: Fit) -> None:
    """Add a network to the fit and to its alternatives, which then end with the smaller extras."""

    def plus(first: Network, second: Network) -> Network:
        both, b2 = first.joined(second), first.b2 + second.b2
        return Network.of(both.w1, both.b1, both.w2, b2, first.slopes + second.slopes).compact()

    chosen, others = fit.network, fit.alternatives
    fit.network = plus(chosen, extra.network)
    fit.alternatives = [
        other._replace(
            network=fit.network if other.network is chosen else plus(other.network, extra.network)
        )
        for other in others
    ]
    if others:  # the offsets are held fixed in these errors, so the extras' cannot be told apart
        fit.alternatives += [
            Alternative(plus(others[-1].network, e.network), None) for e in extra.alternatives
        ]
