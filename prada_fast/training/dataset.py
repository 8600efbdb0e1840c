"""The training data, from memory or from a source, made ready for a schedule."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, field, replace

import numpy as np

from prada_fast.data.encoder import Encoder
from prada_fast.data.examples import Examples
from prada_fast.data.learning import Encoding, learn_encoder
from prada_fast.data.reading.options import Notes
from prada_fast.data.store import Chunk
from prada_fast.engine import Engine
from prada_fast.engine.cluster import Cluster
from prada_fast.engine.shard import Shard
from prada_fast.engine.stream import Stream
from prada_fast.network import Array

RUN_BLOCK, BLOCKED_SHARE = 64, 0.1


@dataclass(frozen=True, eq=False)
class Dataset:
    examples: Examples  # all the rows, or a survey's
    n_rows: int
    sampled: Array  # which of the examples are a uniform sample
    needed: Array  # which of them the encoder must see
    shard: Shard | None = None  # has all the rows, when `examples` may not
    cluster: Cluster = field(default_factory=Cluster)
    notes: Notes = field(default_factory=Notes)
    left_out: Array = field(default_factory=lambda: np.zeros(0, int))  # positions
    na_values: list[str] = field(default_factory=list)

    @classmethod
    def of(cls, examples: Examples) -> Dataset:
        everything = np.ones(len(examples), bool)
        return cls(examples, len(examples), everything, ~everything)

    @classmethod
    def read(
        cls, shard: Shard, cluster: Cluster, categories: Collection[str], seed: int
    ) -> Dataset:
        (survey, notes), *others = cluster.gather(shard, "survey", categories, seed)
        for other_survey, other_notes in others:
            survey.absorb(other_survey)
            notes.remarks |= other_notes.remarks
            notes.left_out += other_notes.left_out
        examples, sampled, needed = survey.result()
        if sampled.sum() == survey.n_rows and cluster.size == 1:
            return replace(cls.of(examples), notes=notes)
        return cls(examples, survey.n_rows, sampled, needed, shard, cluster, notes)

    @property
    def sample(self) -> Examples:
        return self.examples.take(self.sampled)

    def hold_out(self, count: int, rng: np.random.Generator) -> tuple[Dataset, Examples]:
        """Set aside up to `count` random rows."""
        held = np.zeros(len(self.examples), bool)
        held[rng.permutation(np.flatnonzero(self.sampled & ~self.needed))[:count]] = True
        rest = replace(
            self,
            examples=self.examples.take(~held),
            n_rows=self.n_rows - int(held.sum()),
            sampled=self.sampled[~held],
            needed=self.needed[~held],
            left_out=self.examples.position[held],
        )
        return rest, self.examples.take(held)

    def encode(
        self, engine: Engine, wishes: Encoding, rng: np.random.Generator
    ) -> tuple[Encoder, Chunk, Stream]:
        """Return the encoder, the sample in random order, and a stream of all the rows."""
        examples, mean_weight = self.examples, 1.0
        if (weight := examples.weight) is not None:
            mean_weight = float(np.mean(weight / weight.max()) * weight.max())
            if self.shard is None and weight.min() == weight.max():
                examples = replace(examples, weight=None)
        relative = None if examples.weight is None else examples.weight / mean_weight
        encoder, x = learn_encoder(examples, relative, wishes, rng)
        widths = []
        if width := self.notes.headerless_width:  # only a last column can go without shifting names
            widths = [width] + [width - 1] * (examples.target_name == f"x{width - 1}")
        encoder = replace(encoder, na_values=self.na_values, headerless_widths=widths)
        chunk = Chunk.of(examples, x, encoder, mean_weight)
        if self.shard is None:
            stream = Stream.over(engine, chunk)
        else:
            self.cluster.gather(self.shard, "store", encoder, self.left_out, mean_weight)
            stream = Stream(self.shard, self.cluster, self.n_rows)
        order = rng.permutation(np.flatnonzero(self.sampled))
        if encoder.runs:
            # Schedules hold out the first rows. Neighbours share noise, so they must go together.
            _, block = np.unique(examples.position[order] // RUN_BLOCK, return_inverse=True)
            early = rng.random(block.max() + 1)[block] < BLOCKED_SHARE
            order = order[np.argsort(~early, kind="stable")]
        return encoder, chunk.take(order), stream
