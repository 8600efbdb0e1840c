"""From a dataset to a fit: encodes it, opens the checkpoint and runs the schedule."""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from prada_fast.data.features.categories import level_codes
from prada_fast.data.features.encoder import Encoder
from prada_fast.data.features.learning import EncodingOptions
from prada_fast.data.labeled import LabeledReader, LabeledTable
from prada_fast.data.limits import MAX_WEIGHTS, check_limit
from prada_fast.data.reading.options import ColumnHints
from prada_fast.data.reading.source import Source, as_source
from prada_fast.data.streaming.reservoir import MAX_SAMPLE
from prada_fast.data.streaming.store import EncodedRows
from prada_fast.data.table import Table, as_table
from prada_fast.engine import DeviceRows, Engine
from prada_fast.engine.cluster import Cluster
from prada_fast.engine.local_rows import LocalRows
from prada_fast.network import Network
from prada_fast.training.checkpoint import Checkpoint
from prada_fast.training.data import TrainingData
from prada_fast.training.mixed.dependence import fit_dependent
from prada_fast.training.problem import FitResult, Problem
from prada_fast.training.progress import Progress


@dataclass(frozen=True)
class FitSettings:
    """The estimator's settings, checked."""

    schedule: Callable[[Problem], FitResult]
    encoding: EncodingOptions
    n_hidden: int
    max_order: int | str | None
    max_components: int | None
    engine: Engine
    seed: int
    progress: Progress
    checkpoint: Checkpoint
    description: str  # of everything that the result depends on, besides the data and the seed

    def gather(
        self, X: Any, y: Any, weight: Any = None, cluster: Cluster | None = None
    ) -> TrainingData:
        """Take in what `fit` was given. In a cluster, only rank 0 may call this."""
        if (source := _source_of(X, y)) is None:
            return TrainingData.of(LabeledTable.of(X, y, weight))
        named = [*source.drop, *self.encoding.label_kinds]
        if isinstance(y, str) and y in named:
            raise ValueError(f"{y!r} is the target, so it cannot also be dropped or be a category")
        cluster = cluster or Cluster()
        with self.progress.stage("read", None, logged=False):
            shard = self.shard(source, y, weight, cluster)
            dataset = TrainingData.read(shard, cluster, list(self.encoding.label_kinds), self.seed)
        return replace(dataset, na_values=list(source.options.na_values))

    def shard(self, source: Source, y: Any, weight: Any, cluster: Cluster) -> LocalRows:
        own = source if cluster.size == 1 else source.share(cluster.rank, cluster.size)
        reader = (
            None
            if own is None
            else LabeledReader(own, y, weight, ColumnHints(self.encoding.label_kinds))
        )
        return LocalRows(self.engine, reader, cluster.rank)


def _source_of(X: Any, y: Any) -> Source | None:
    """A table that holds its own target is read like a file."""
    return as_source(X) or (Source([as_table(X).to_frame()]) if isinstance(y, str) else None)


def rows_to_score(
    encoder: Encoder, engine: Engine, X: Any, y: Any, weight: Any = None
) -> LabeledTable:
    """Return rows to score a fitted model on: all, or a sample of a large source."""
    if (source := _source_of(X, y)) is None:
        return LabeledTable.of(X, y, weight)
    reader = LabeledReader(source, y, weight, encoder.wanted)
    labels = [name for name, kind in encoder.wanted.kinds.items() if kind == "category"]
    return TrainingData.read(LocalRows(engine, reader), Cluster(), labels, seed=0).sample


class Prepared(NamedTuple):
    encoder: Encoder
    sample: EncodedRows
    problem: Problem


def prepare(
    settings: FitSettings, dataset: TrainingData, validation: LabeledTable | None = None
) -> Prepared:
    # People seed their data with the same number. Our folds must not repeat that stream.
    rng = np.random.default_rng(np.random.SeedSequence(settings.seed, spawn_key=[2**31]))
    engine, checkpoint = settings.engine, settings.checkpoint
    with settings.progress.stage("encode", None):
        encoder, sample, stream = dataset.encode(engine, settings.encoding, rng)
    check_limit(
        "weights (encoded columns × n_hidden)",
        encoder.layout.n_columns * settings.n_hidden,
        MAX_WEIGHTS,
    )
    held: DeviceRows | None = None
    if validation is not None:
        held = engine.load(
            encoder.encode(validation.table), encoder.target_scale.apply(validation.y)
        )
    if checkpoint.is_kept:
        checksums = stream.cluster.gather(stream.shard, "checksum")
        checksums.append(held and EncodedRows(held.x, held.target).checksum(0))
        data = hashlib.sha256(repr((encoder, checksums)).encode()).hexdigest()
        checkpoint.open(settings.seed, rng, {"settings": settings.description, "data": data})
    problem = Problem(
        engine,
        engine.load(sample.x, sample.y, sample.weight),
        encoder.layout,
        rng,
        settings.n_hidden,
        validation=held,
        max_order=settings.max_order,
        max_components=settings.max_components,
        progress=settings.progress,
        checkpoint=checkpoint,
        stream=replace(stream, remember=checkpoint.step),
        rho=0.0 if encoder.runs else None,
    )
    return Prepared(encoder, sample, problem)


class Outcome(NamedTuple):
    encoder: Encoder  # now with any offsets and rho
    fit: FitResult
    sample: EncodedRows  # in random order
    table: Table  # a sample too, not encoded
    n_rows: int


def run_fit(
    settings: FitSettings, dataset: TrainingData, validation: LabeledTable | None
) -> Outcome:
    prepared = prepare(settings, dataset, validation)
    encoder, fit = _fit(settings, prepared, validation)
    table = dataset.examples.table
    if table.n_rows > MAX_SAMPLE:
        table = table.take(np.random.default_rng(0).choice(table.n_rows, MAX_SAMPLE, replace=False))
    return Outcome(encoder, fit, prepared.sample, table, dataset.n_rows)


def _fit(
    settings: FitSettings, prepared: Prepared, validation: LabeledTable | None
) -> tuple[Encoder, FitResult]:
    encoder, sample, problem = prepared

    def schedule(task: Problem) -> FitResult:
        rows = task.rows
        if task.layout.n_columns and rows.target.min() < rows.target.max():
            return settings.schedule(task)
        return FitResult(Network.constant(task.layout.n_columns, float(rows.mean(rows.target))))

    site, runs = encoder.site, encoder.runs
    if site is None and runs is None:
        return encoder, schedule(problem)
    held_sites = None
    if site and validation is not None:
        column = encoder.columns_of(validation.table)[site.name]
        held_sites = level_codes(column, site.name, site.levels, warn=False)
    fit, effects = fit_dependent(
        schedule, problem, sample, len(site.levels) if site else 1, held_sites
    )
    spread, features = encoder.target_scale.spread, list(encoder.features)
    if site:
        offsets, sd = (effects.offsets * spread).tolist(), effects.variance**0.5 * spread
        features[features.index(site)] = replace(site, offsets=offsets, sd=sd)
    if runs:
        features[features.index(runs)] = replace(runs, rho=effects.rho)
    return replace(encoder, features=features), fit
