"""Turns what a schedule found into an additive model."""

import warnings
from dataclasses import replace
from functools import partial

import numpy as np

from prada_fast.data.features.encoder import Encoder
from prada_fast.data.labeled import LabeledTable
from prada_fast.data.notices import DataWarning
from prada_fast.data.sharing.folds import Folds
from prada_fast.data.streaming.store import EncodedRows
from prada_fast.data.table import Table
from prada_fast.engine import Engine
from prada_fast.interpret.additive import AdditiveModel, Size
from prada_fast.interpret.advice import give_advice
from prada_fast.interpret.backgrounds import Backgrounds
from prada_fast.interpret.baseline import Baseline
from prada_fast.interpret.cancelling import JointEffect
from prada_fast.interpret.checking.distributions import Distributions
from prada_fast.interpret.evaluation import Evaluation, Scored
from prada_fast.interpret.outliers import with_far_targets
from prada_fast.interpret.products import MIN_INTERACTIONS, interactions_share, product_share
from prada_fast.interpret.profile import Profile, profiled_rows
from prada_fast.interpret.purification import Purifier
from prada_fast.interpret.refitting import called_for
from prada_fast.interpret.timelines import Timeline
from prada_fast.interpret.uncertainty.estimating import with_uncertainty
from prada_fast.network import Array
from prada_fast.training.blas import one_blas_thread
from prada_fast.training.budgets import DESCRIBED_ROWS
from prada_fast.training.data import TrainingData
from prada_fast.training.problem import FitResult, Submodel

JOINT_ROWS = 100_000
EVALUATED_ROWS = 200_000  # under other losses than least squares, whose events may be rare


@one_blas_thread()
def describe_fit(
    engine: Engine,
    encoder: Encoder,
    fit: FitResult,
    sample: EncodedRows,
    data: TrainingData,
    validation: LabeledTable | None = None,
    in_full: bool = True,
) -> AdditiveModel:
    """Not `in_full`, it has no bands, intervals or joint effects."""
    layout, engine = encoder.layout, engine.with_loss(loss := encoder.target.loss)
    if in_full:
        encoder = with_far_targets(engine, encoder, fit.network, sample, data)
    whole, encoder = sample, _knowing_curves(encoder, fit)
    sample = sample.take(slice(DESCRIBED_ROWS if loss.is_least_squares else EVALUATED_ROWS))
    rows = engine.load(sample.x, sample.y, sample.weight, sample.offset)
    described = sample.take(slice(DESCRIBED_ROWS))
    as_predicted = engine.load(layout.as_predicted(described.x), weight=described.weight)
    purifier = Purifier(engine, as_predicted, layout)  # so that terms are sized as they are drawn
    ours = engine.scores([output.network for output in fit.outputs], rows)
    if encoder.site:
        ours += np.array(encoder.site.offsets)[:, sample.site] / encoder.target.scale.spread
    timelines = []
    if len(ours) == 1:
        timelines = Timeline.of_each_date(engine, encoder, fit.network, rows, ours)
    for timeline in (own for own in timelines if _is_free(encoder, own)):
        fit.change(partial(timeline.carried_on, timeline.carried_slope()))
    networks = [output.network for output in fit.outputs]
    by_output = [
        own.submodels or [Submodel(own.network, engine.deviance(networks, rows))]
        for own in fit.outputs
    ]
    sizes = [
        Size(purifier.of_outputs(size), size[0].training_deviance, size[0].held_deviance)
        for size in zip(*by_output, strict=True)
    ]
    components = {features for size in sizes for features in size.terms[0].feature_sets(layout)}
    baseline = Baseline.fitted(engine, sample, encoder)
    taken_off: Array | float = 0.0
    if encoder.offset and sample.position is not None:
        taken_off = encoder.taken_off_targets(data.examples.at(sample.position).table)
    scored = Scored(
        sample.y.astype(float),
        sample.weight,
        sample.offset,
        ours,
        baseline.scores(engine, rows, sample.site),
        taken_off,
        None if sample.folds is None else sample.folds[:, 0],
    )
    profiled = data.examples if data.shares is None else data.sample
    if data.is_large:
        profiled = profiled_rows(profiled, len(whole.y))
    model = AdditiveModel(
        encoder=encoder,
        sizes=sizes,
        chosen=[submodel.network for submodel in by_output[0]].index(fit.network),
        profile=Profile.of(encoder, profiled, components),
        baseline=baseline,
        evaluation=Evaluation.of("training", encoder.target, scored),
        n_rows=data.n_rows,
        history=fit.history,
        lam=fit.lam,
        folds=data.folds or Folds(),
        endings=[*fit.endings, *called_for(encoder, fit.called_for)],
        line_covariances=fit.line_covariances,
        last_year=fit.last_year,
    )
    if not in_full:
        return model
    if described.position is not None:
        residuals = loss.gradient(rows.target, ours)[0] * (
            1 if rows.weight is None else rows.weight
        )
        examples = data.examples.at(described.position)
        give_advice(model, examples, residuals[: len(examples)], timelines)
    backgrounds = Backgrounds.of(layout, described.x, described.weight, components)
    distributions = Distributions.of(encoder, model.folds, data.sample)
    model = replace(model, backgrounds=backgrounds, distributions=distributions)
    could_multiply = loss.is_least_squares and not encoder.offset and data.examples.y.min() >= 0
    if could_multiply and interactions_share(model.described) >= MIN_INTERACTIONS:
        model = replace(model, product_share=product_share(engine, encoder, model.terms, described))
    if validation is not None and fit.submodels:
        model = _with_validation_errors(model, engine, encoder.target.reweighed(validation))
    model = with_uncertainty(model, engine, whole, fit.has_fixed_units, validation, fit.optimism)
    return _with_joint_effects(model, engine, profiled_rows(profiled, JOINT_ROWS).table)


def _is_free(encoder: Encoder, timeline: Timeline) -> bool:
    """Whether the user has neither required the trend nor constrained it."""
    place, constraints = encoder.names.index(timeline.trend.name), encoder.constraints
    return not constraints.sign(place) and all(t.features != [place] for t in constraints.required)


def _knowing_curves(encoder: Encoder, fit: FitResult) -> Encoder:
    is_read = np.any([own.network.mask.any(axis=1) for own in fit.outputs], axis=0)
    curved = set(encoder.layout.feature_of[is_read].tolist())
    features = [own.as_curved() if i in curved else own for i, own in enumerate(encoder.features)]
    return replace(encoder, features=features)


def _with_validation_errors(
    model: AdditiveModel, engine: Engine, rows: LabeledTable
) -> AdditiveModel:
    """A schedule judged each size before its last refit, and perhaps on a sample."""
    encoder = model.encoder
    offset, y = encoder.fit_offsets(rows), encoder.targets(rows, tame=False)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)  # the fit has given them
        x, sites = encoder.encode(rows.table), model.predictor.offsets(rows.table)
    if sites is not None:
        sites = sites if model.has_many_classes else sites[0]
        offset = sites / encoder.target.scale.spread + (0 if offset is None else offset)
    held = engine.load(
        x, y, None if rows.weight is None else rows.weight / rows.weight.mean(), offset
    )
    sizes = [
        replace(size, held_deviance=engine.deviance([own.network for own in size.terms], held))
        for size in model.sizes
    ]
    return replace(model, sizes=sizes)


def _with_joint_effects(model: AdditiveModel, engine: Engine, table: Table) -> AdditiveModel:
    """Only for the chosen size, and the class in which a group is largest: each is a picture."""
    if not model.structure.cancelling:
        return model
    layout = model.encoder.layout
    sets, found = model.structure.feature_sets(layout), []
    parts = np.array_split(np.arange(table.n_rows), 1 + table.n_rows // DESCRIBED_ROWS)
    largest = [model.strongest_output(group.terms) for group in model.structure.cancelling]
    for output, terms in enumerate(model.all_terms):
        groups = list(terms.cancelling)
        own = [place for place in range(len(groups)) if largest[place] == output]
        if wanted := [term for place in own for term in groups[place].terms]:
            blocks = (engine.load(model.encoder.encode(table.take(part))) for part in parts)
            values = np.hstack([terms.values(engine, rows)[wanted] for rows in blocks])
        for place in own:
            members = {sets[term]: values[wanted.index(term)] for term in groups[place].terms}
            groups[place] = replace(
                groups[place], joint=JointEffect.of(model.encoder, model.profile, table, members)
            )
        found.append(replace(terms, cancelling=groups))
    sizes = list(model.sizes)
    sizes[model.chosen] = replace(sizes[model.chosen], terms=found)
    return replace(model, sizes=sizes)
