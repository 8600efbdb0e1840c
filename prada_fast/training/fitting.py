"""From a dataset to a fit: encodes it, opens the checkpoint and runs the schedule."""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from prada_fast.data.categories import level_codes
from prada_fast.data.encoder import Encoder
from prada_fast.data.examples import ExampleReader, Examples
from prada_fast.data.learning import Encoding
from prada_fast.data.limits import MOST_WEIGHTS, check_limit
from prada_fast.data.reading.options import Wanted
from prada_fast.data.reading.source import Source, as_source
from prada_fast.data.store import Chunk
from prada_fast.data.survey import MOST_SAMPLE
from prada_fast.data.table import Table, as_table
from prada_fast.engine import Engine, Rows
from prada_fast.engine.cluster import Cluster
from prada_fast.engine.shard import Shard
from prada_fast.network import Network
from prada_fast.training.dataset import Dataset
from prada_fast.training.dependence import fit_dependent
from prada_fast.training.journal import Journal
from prada_fast.training.problem import Fit, Problem
from prada_fast.training.progress import Progress


@dataclass(frozen=True)
class Request:
    """The estimator's settings, checked."""

    schedule: Callable[[Problem], Fit]
    encoding: Encoding
    n_hidden: int
    max_order: int | str | None
    max_components: int | None
    engine: Engine
    seed: int
    progress: Progress
    journal: Journal
    description: str  # of everything that the result depends on, besides the data and the seed

    def gather(self, X: Any, y: Any, weight: Any = None, cluster: Cluster | None = None) -> Dataset:
        """Take in what `fit` was given. In a cluster, only rank 0 may call this."""
        if (source := _source_of(X, y)) is None:
            return Dataset.of(Examples.of(X, y, weight))
        named = [*source._drop, *self.encoding.label_kinds]
        if isinstance(y, str) and y in named:
            raise ValueError(f"{y!r} is the target, so it cannot also be dropped or be a category")
        cluster = cluster or Cluster()
        with self.progress.stage("read", None, logged=False):
            shard = self.shard(source, y, weight, cluster)
            dataset = Dataset.read(shard, cluster, list(self.encoding.label_kinds), self.seed)
        return replace(dataset, na_values=list(source._options.na_values))

    def shard(self, source: Source, y: Any, weight: Any, cluster: Cluster) -> Shard:
        own = source if cluster.size == 1 else source._share(cluster.rank, cluster.size)
        reader = (
            None
            if own is None
            else ExampleReader(own, y, weight, Wanted(self.encoding.label_kinds))
        )
        return Shard(self.engine, reader, cluster.rank)


def _source_of(X: Any, y: Any) -> Source | None:
    """A table that holds its own target is read like a file."""
    return as_source(X) or (Source([as_table(X).to_frame()]) if isinstance(y, str) else None)


def examples_for(encoder: Encoder, engine: Engine, X: Any, y: Any, weight: Any = None) -> Examples:
    """Return rows to score a fitted model on: all, or a sample of a large source."""
    if (source := _source_of(X, y)) is None:
        return Examples.of(X, y, weight)
    reader = ExampleReader(source, y, weight, encoder.wanted)
    labels = [name for name, kind in encoder.wanted.kinds.items() if kind == "category"]
    return Dataset.read(Shard(engine, reader), Cluster(), labels, seed=0).sample


class Prepared(NamedTuple):
    encoder: Encoder
    sample: Chunk
    problem: Problem


def prepare(request: Request, dataset: Dataset, validation: Examples | None = None) -> Prepared:
    # People seed their data with the same number. Our folds must not repeat that stream.
    rng = np.random.default_rng(np.random.SeedSequence(request.seed, spawn_key=[2**31]))
    engine, journal = request.engine, request.journal
    with request.progress.stage("encode", None):
        encoder, sample, stream = dataset.encode(engine, request.encoding, rng)
    check_limit(
        "weights (encoded columns × n_hidden)",
        encoder.layout.n_columns * request.n_hidden,
        MOST_WEIGHTS,
    )
    held: Rows | None = None
    if validation is not None:
        held = engine.load(
            encoder.encode(validation.table), encoder.target_scale.apply(validation.y)
        )
    if journal.is_kept:
        checksums = stream.cluster.gather(stream.shard, "checksum")
        checksums.append(held and Chunk(held.x, held.target).checksum(0))
        data = hashlib.sha256(repr((encoder, checksums)).encode()).hexdigest()
        journal.open(request.seed, rng, {"settings": request.description, "data": data})
    problem = Problem(
        engine,
        engine.load(sample.x, sample.y, sample.weight),
        encoder.layout,
        rng,
        request.n_hidden,
        validation=held,
        max_order=request.max_order,
        max_components=request.max_components,
        progress=request.progress,
        journal=journal,
        stream=replace(stream, remember=journal.step),
        rho=0.0 if encoder.runs else None,
    )
    return Prepared(encoder, sample, problem)


class Outcome(NamedTuple):
    encoder: Encoder  # now with any offsets and rho
    fit: Fit
    sample: Chunk  # in random order
    table: Table  # a sample too, not encoded
    n_rows: int


def run_fit(request: Request, dataset: Dataset, validation: Examples | None) -> Outcome:
    prepared = prepare(request, dataset, validation)
    encoder, fit = _fit(request, prepared, validation)
    table = dataset.examples.table
    if table.n_rows > MOST_SAMPLE:
        table = table.take(
            np.random.default_rng(0).choice(table.n_rows, MOST_SAMPLE, replace=False)
        )
    return Outcome(encoder, fit, prepared.sample, table, dataset.n_rows)


def _fit(request: Request, prepared: Prepared, validation: Examples | None) -> tuple[Encoder, Fit]:
    encoder, sample, problem = prepared

    def schedule(task: Problem) -> Fit:
        rows = task.rows
        if task.layout.n_columns and rows.target.min() < rows.target.max():
            return request.schedule(task)
        return Fit(Network.constant(task.layout.n_columns, float(rows.mean(rows.target))))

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
