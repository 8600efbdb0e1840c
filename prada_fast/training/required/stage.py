"""Runs a schedule, and then fits the required terms and their confounders without shrinkage."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from prada_fast.data.features.layout import SMOOTH, FeatureSet, Required
from prada_fast.engine import DeviceRows
from prada_fast.network import Array, Network
from prada_fast.terms.term_sum import TermSum
from prada_fast.training import budgets
from prada_fast.training.auto.basis.sampling import in_fixed_order
from prada_fast.training.blas import one_blas_thread
from prada_fast.training.problem import FitResult, MainPart, Problem, Submodel
from prada_fast.training.purifying import Purification
from prada_fast.training.required.bases import Basis, bases_of
from prada_fast.training.required.confounders import confounders
from prada_fast.training.required.glm import Glm, Sums, sandwich
from prada_fast.training.sizes import Sizes
from prada_fast.training.workers import workers


def with_required(problem: Problem, schedule: Callable[[Problem], FitResult]) -> FitResult:
    if problem.is_pilot or not problem.layout.required:
        return schedule(problem)
    fit = schedule(replace(problem, max_components=None, needs_sizes=False))
    with (
        problem.progress.stage("required terms", None),
        one_blas_thread(),
        workers(problem.engine.threads),
    ):
        return _completed(problem.as_predicted(), fit)


def _completed(problem: Problem, fit: FitResult) -> FitResult:
    engine, layout, pool = problem.engine, problem.layout, problem.rows
    rows = engine.take(pool, in_fixed_order(pool)[: budgets.PURIFYING_ROWS])
    found = [_chosen(own) for own in fit.outputs]
    rest = [_without_exact(problem, own) for own in Purification(problem, rows, found).run()]
    # An interaction's features get curves too, as in mgcv's s(a, b).
    mains = [Required([f], SMOOTH) for term in layout.required for f in term.features]
    terms = {tuple(term.features): term for term in (*mains, *layout.required)}
    x = np.ascontiguousarray(rows.x.T)
    by_term = {features: bases_of(term, layout, x) for features, term in terms.items()}
    bases = [basis for own in by_term.values() for basis in own]

    scores = engine.scores([own.network for own in found], pool)
    information = engine.loss.smoothed(pool.target, scores).curvature(pool.target, scores).mean(0)
    information = 1.0 if engine.loss.has_corner else information
    weight = information * (np.ones(len(pool)) if pool.weight is None else pool.weight)
    bases += map(Basis.of_function, confounders(problem, weight))
    glm = Glm([own.network for own in rest], bases)
    weights, sums = _fitted(problem, glm)

    whole = [own._replace(network=n) for own, n in zip(rest, glm.networks_at(weights), strict=True)]
    sizes = _sizes(problem, rows, whole, found[0], set(terms))
    limit = np.inf if problem.max_components is None else problem.max_components
    chosen = next((s for s in sizes if len(layout.components(s[0].network)) <= limit), sizes[-1])
    by_output = zip(fit.outputs, chosen, zip(*sizes, strict=True), strict=True)
    fit = FitResult.of_outputs(
        [
            replace(own, network=s.network, submodels=[*every], later_classes=[])
            for own, s, every in by_output
        ]
    )
    fit.record("required terms", 1, chosen[0].training_deviance)
    return replace(fit, line_covariances=_line_covariances(problem, glm, by_term, sums))


def _chosen(fit: FitResult) -> Submodel:
    sizes = (size for size in fit.submodels if size.network is fit.network)
    return next(sizes, Submodel(fit.network, np.nan))


def _without_exact(problem: Problem, whole: TermSum) -> Submodel:
    """Take out the purified terms whose shapes the user has set."""
    layout = problem.layout
    exact = {tuple(term.features) for term in layout.required if term.is_exact}
    gone = [term for term in whole.terms if term.features in exact]
    kept = [term for term in whole.terms if term.features not in exact]
    pieces = [(layout.part(whole.network, [term.features for term in kept]), 1.0)]
    pieces += [(Network.constant(layout.n_columns, term.mean), 1.0) for term in gone]
    pieces += [(part.network, -float(sign)) for term in gone for sign, part in term.parts]
    parts = [MainPart(term.features, part.network) for term in kept for part in term.given]
    return Submodel(Network.summed(*zip(*pieces, strict=True)), np.nan, main_parts=parts)


def _fitted(problem: Problem, glm: Glm) -> tuple[Array, Sums]:
    """The sample comes near, and sets how far a quantile's corner is rounded."""
    engine, pool, weights = problem.engine, problem.rows, glm.start()
    sample = replace(problem, stream=None).all_rows
    for stream in (sample, sample, problem.all_rows):
        loss = engine.loss.smoothed(pool.target, engine.scores(glm.networks_at(weights), pool))
        weights, sums = glm.fitted(stream.seen_with(loss=loss), weights)
    if engine.loss.has_corner:
        scores = engine.scores(glm.networks_at(weights), pool)
        weights[:, 0] += engine.loss.best_shift(pool.target, scores, pool.weight)
    return weights, sums


def _sizes(
    problem: Problem,
    rows: DeviceRows,
    whole: list[Submodel],
    before: Submodel,
    kept: set[FeatureSet],
) -> list[list[Submodel]]:
    """Largest first. Each loses on held-out rows what it does in training."""
    by_count: dict[int, list[Submodel]] = {}
    for size in Sizes(problem, rows, Purification(problem, rows, whole).run(), kept):
        by_count.setdefault(len(problem.layout.components(size[0].network)), size)
    gap = float(np.nan_to_num((before.held_deviance or 0) - before.training_deviance).clip(0))
    sizes = (by_count[count] for count in sorted(by_count, reverse=True))
    return [[own._replace(held_deviance=own.training_deviance + gap) for own in s] for s in sizes]


def _line_covariances(
    problem: Problem, glm: Glm, by_term: dict[FeatureSet, list[Basis]], sums: Sums
) -> dict[int, Array]:
    """Return, by linear feature, shape (outputs, its columns, its columns). Of many classes, each
    is measured against their mean. Sites' offsets and folds that cross are left to the bands."""
    layout, outputs, stream = problem.layout, len(glm.networks), problem.all_rows
    if stream.view.offsets is not None or (
        problem.folds is not None and problem.folds.shape[1] > 1
    ):
        return {}
    count = len(sums.gradient) // outputs
    share = min((count + len(glm.networks[0].output_weights)) / stream.n_rows, 0.5)
    covariance = sandwich(sums, problem.folds is not None, share)
    centring = np.eye(outputs) - (outputs > 1) / outputs
    by_class = covariance.reshape(outputs, count, outputs, count)
    by_class = np.einsum("ka,aibj,kb->kij", centring, by_class, centring, optimize=True)
    lines, found, start = {term.features[0] for term in layout.required if term.is_linear}, {}, 1
    for (feature, *others), bases in by_term.items():
        span = slice(start, start := start + sum(len(basis.mixture) for basis in bases))
        if feature in lines and not others:
            own = np.eye(layout.n_columns)[layout.feature_of == feature][
                :, bases[0].units.slope_mask
            ]
            found[feature] = own @ by_class[:, span, span] @ own.T
    return found
