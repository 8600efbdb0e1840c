"""Takes a proposal through the stages that see all the rows: growth, pruning and purification."""

from dataclasses import replace

import numpy as np

from prada_fast.engine import DeviceRows
from prada_fast.network import Network
from prada_fast.training import budgets, choices
from prada_fast.training.auto.basis.sampling import in_fixed_order
from prada_fast.training.auto.growth.growing import NO_SIGNAL, Grown, Growth
from prada_fast.training.auto.growth.inputs import Inputs
from prada_fast.training.auto.growth.purifying import Purification
from prada_fast.training.auto.growth.sizes import Sizes
from prada_fast.training.endings import Ending
from prada_fast.training.problem import FitResult, Problem, Submodel

Size = list[Submodel]  # one for each output


def on_all_rows(problem: Problem, fit: FitResult, sparsity: float) -> FitResult:
    """Without growth, a table that is not large keeps the smaller models of its proposal."""
    if problem.is_pilot or problem.all_rows.n_rows < budgets.LEAST_GROWTH_ROWS:
        return fit
    sizes = [list(size) for size in zip(*(own.submodels for own in fit.outputs), strict=True)]
    plain = [Submodel(own.network, np.nan, main_parts=[]) for own in fit.outputs]
    proposal = next((size for size in sizes if size[0].network is fit.network), plain)
    problem = problem.as_predicted()
    rows = problem.engine.take(problem.rows, in_fixed_order(problem.rows)[: budgets.PURIFYING_ROWS])
    with problem.progress.stage("grow on all rows", None):
        networks = [own.network for own in proposal]
        grown = problem.checkpoint.step(
            "growth", lambda: _grown(problem, rows, networks, sparsity), Grown, Ending
        )
    fit = replace(fit, endings=[*fit.endings, grown.ending])
    if not grown.networks and (not sizes or problem.all_rows.n_rows <= budgets.DESCRIBED_ROWS):
        return fit
    with problem.progress.stage("purify", None):
        whole, *smaller = _purified_sizes(problem, rows, proposal, grown)
    count = _count(problem, whole)
    if not (grown.networks or problem.is_large):
        smaller = [size for size in sizes if _count(problem, size) < count]
    sizes = [
        *(size for size in sizes if _count(problem, size) > max(count, _count(problem, proposal))),
        whole,
        *smaller,
    ]
    limit = np.inf if problem.max_components is None else problem.max_components
    chosen = next(size for size in (whole, *smaller) if _count(problem, size) <= limit)
    outputs = [
        replace(own, network=final.network, submodels=list(submodels), later_classes=[])
        for own, final, submodels in zip(fit.outputs, chosen, zip(*sizes, strict=True), strict=True)
    ]
    fit = FitResult.of_outputs(outputs)
    if grown.networks:
        fit.has_fixed_units = True  # too many have moved for the bands to follow them all
        trained_share = whole[0].training_deviance / (
            problem.engine.deviance(networks, rows) or 1.0
        )
        fit.optimism = max(grown.held_share / (trained_share or 1.0), 1.0)
        fit.record("growth", grown.steps, chosen[0].training_deviance)
    return fit


def _count(problem: Problem, size: Size) -> int:
    return len(problem.layout.components(size[0].network))


def _grown(problem: Problem, rows: DeviceRows, networks: list[Network], sparsity: float) -> Grown:
    engine, layout = problem.engine, problem.layout
    features = np.arange(layout.n_features)
    if len(features) > budgets.GROWTH_FEATURES:  # those in use, then those with a telling line
        gradients = engine.loss.gradient(rows.target, engine.scores(networks, rows))
        sizes = np.abs(gradients.astype("f") @ rows.x).max(axis=0) * layout.for_units
        sizes[np.any([own.mask.any(axis=1) | own.slope_mask for own in networks], axis=0)] = np.inf
        features = np.argsort(-layout.feature_sizes(sizes[:, None])[:, 0], kind="stable")
    inputs = Inputs(layout, sorted(features[: budgets.GROWTH_FEATURES].tolist()), problem.rows.x)
    if not inputs.of_feature:
        return Grown([], NO_SIGNAL)
    # Most of a rare event's deviance is there whatever the model.
    null, deviance = (
        engine.deviance(own, rows) for own in (replace(problem, rows=rows).constants(), networks)
    )
    reference = np.clip(choices.EXPLAINED_FACTOR * (null - deviance) / (deviance or 1.0), 0, 1)
    return Growth(problem, networks, inputs, sparsity, reference).run()


def _purified_sizes(problem: Problem, rows: DeviceRows, proposal: Size, grown: Grown) -> list[Size]:
    """Return the whole model, and then any smaller ones that are wanted."""
    engine, size = problem.engine, proposal
    if grown.networks:
        size = [own._replace(network=n) for own, n in zip(proposal, grown.networks, strict=True)]
    pool = problem.rows
    wholes, steps = Purification(problem, rows, size).run()
    if grown.networks and engine.loss.has_corner:
        scores = engine.scores(grown.networks, pool)
        steps = engine.loss.best_shift(pool.target, scores, pool.weight) + grown.held_shift
    if grown.networks:
        wholes = [replace(w, intercept=w.intercept + s) for w, s in zip(wholes, steps, strict=True)]
    found: list[Size] = []
    wants_all = bool(grown.networks or problem.is_large) and problem.needs_sizes
    for size in Sizes(problem, rows, wholes):
        if not found or _count(problem, size) < _count(problem, found[-1]):
            found.append(size)
        if not wants_all and _count(problem, size) <= (problem.max_components or np.inf):
            break
    # Growth changes the proposal's held-out error as it did on its own held-out folds, and a size
    # loses there what it does in training.
    training, held = found[0][0].training_deviance, proposal[0].held_deviance or 0.0
    gap = max(held * grown.held_share - training, 0.0)
    return [[own._replace(held_deviance=own.training_deviance + gap) for own in s] for s in found]
