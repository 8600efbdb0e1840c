"""Everything that a fit learns."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from prada_fast.data.features.encoder import Encoder
from prada_fast.data.labeled import LabeledTable
from prada_fast.data.table import Table
from prada_fast.engine import DeviceRows, Engine
from prada_fast.engine.packing import PackedNet, pack
from prada_fast.interpret.components import Component, describe_terms
from prada_fast.interpret.evaluation import Evaluation, linear_baseline
from prada_fast.interpret.profile import Profile
from prada_fast.interpret.purification import Purifier, Terms
from prada_fast.network import Array, Network
from prada_fast.training.blas import one_blas_thread
from prada_fast.training.fitting import Outcome
from prada_fast.training.problem import HistoryRow, Submodel

DESCRIBED_ROWS = 20_000  # enough for a variance to within about 1%


@dataclass(frozen=True, eq=False)
class Size:
    """One network on the trade-off between size and error."""

    terms: Terms
    training_deviance: float
    held_deviance: float | None

    @property
    def n_components(self) -> int:
        return len(self.terms.raw_means)


@dataclass(frozen=True, eq=False)
class AdditiveModel:
    encoder: Encoder
    sizes: list[Size]  # largest first
    chosen: int
    knots: dict[int, Array]  # by column, for purification
    profile: Profile
    baseline: Network
    evaluation: Evaluation | None  # of the chosen size
    n_rows: int
    history: list[HistoryRow]
    lam: float | None

    @classmethod
    @one_blas_thread()
    def of(cls, engine: Engine, outcome: Outcome) -> AdditiveModel:
        encoder, fit, layout = outcome.encoder, outcome.fit, outcome.encoder.layout
        sample = outcome.sample.take(slice(DESCRIBED_ROWS))
        rows = engine.load(sample.x, sample.y, sample.weight)
        purifier = Purifier(engine, rows, layout)
        walked = fit.submodels or [Submodel(fit.network, engine.deviance(fit.network, rows))]
        sizes = [
            Size(purifier.terms(network), training, held) for network, training, held in walked
        ]
        components = (features for size in sizes for features in size.terms.feature_sets(layout))
        baseline = linear_baseline(engine, rows, layout)
        y, ours, linear = (
            encoder.target_scale.undo(values.astype(float))
            for values in (
                sample.y,
                engine.predict(fit.network, rows),
                engine.predict(baseline, rows),
            )
        )
        if encoder.site:
            ours += np.array(encoder.site.offsets)[sample.site]
        return cls(
            encoder,
            sizes,
            [other.network for other in walked].index(fit.network),
            purifier.knots,
            Profile.of(encoder, outcome.table, components),
            baseline,
            Evaluation.of("training", y, sample.weight, ours, linear),
            outcome.n_rows,
            fit.history,
            fit.lam,
        )

    @property
    def terms(self) -> Terms:
        return self.sizes[self.chosen].terms

    @cached_property
    def described(self) -> list[Component]:
        """The purified terms; the first `n_components` are the network's components."""
        return describe_terms(self.terms, self.encoder)

    @property
    def n_components(self) -> int:
        return self.sizes[self.chosen].n_components

    @property
    def intercept(self) -> float:
        scale = self.encoder.target_scale
        return scale.center + scale.spread * self.terms.intercept

    def _offsets(self, table: Table) -> Array | None:
        site = self.encoder.site
        return site.offsets_of(self.encoder.columns_of(table)[site.name]) if site else None

    @cached_property
    def _packed(self) -> PackedNet:
        return pack(self.terms.network)

    def predict(self, engine: Engine, table: Table) -> Array:
        blocks = self.encoder.encode_in_blocks(table, engine.threads)
        parts = [engine.predict(self._packed, engine.load(block)) for block in blocks]
        output = parts[0] if len(parts) == 1 else np.concatenate(parts)
        output *= self.encoder.target_scale.spread
        output += self.encoder.target_scale.center
        return output if (offsets := self._offsets(table)) is None else output + offsets

    def term_values(self, engine: Engine, rows: DeviceRows, purify: bool) -> Array:
        """Return shape (terms, rows), in the target's units."""
        values = self.terms.values(engine, rows, self.encoder.layout, self.knots, purify)
        return values * self.encoder.target_scale.spread

    def contributions(self, engine: Engine, table: Table, purify: bool) -> pd.DataFrame:
        values = self.term_values(engine, engine.load(self.encoder.encode(table)), purify)
        order = sorted(range(len(values)), key=lambda term: -self.described[term].importance)
        frame = pd.DataFrame(values[order].T, table.index, [self.described[i].name for i in order])
        if self.encoder.site:
            frame[f"offset({self.encoder.site.name})"] = self._offsets(table)
        return frame

    def evaluate(
        self, engine: Engine, examples: LabeledTable, rows: str = "held-out"
    ) -> Evaluation:
        linear = engine.predict(self.baseline, engine.load(self.encoder.encode(examples.table)))
        ours, linear = self.predict(engine, examples.table), self.encoder.target_scale.undo(linear)
        return Evaluation.of(rows, examples.y, examples.weight, ours, linear)

    def evaluated(self, evaluation: Evaluation | None) -> AdditiveModel:
        return replace(self, evaluation=evaluation or self.evaluation)

    def limited_to(self, max_components: int) -> AdditiveModel:
        """Choose the largest network within the limit, if the present one is not."""
        if self.n_components <= max_components:
            return self
        for place in range(self.chosen, len(self.sizes)):
            if self.sizes[place].n_components <= max_components:
                return replace(self, chosen=place, evaluation=None)
        raise ValueError(
            "only the auto schedule keeps smaller models; fit again "
            f"with max_components={max_components}"
        )

    def tradeoff(self) -> pd.DataFrame:
        sizes, networks = self.sizes, [size.terms.network for size in self.sizes]
        return pd.DataFrame(
            {
                "n_components": [size.n_components for size in sizes],
                "n_units": [network.n_units for network in networks],
                "n_parameters": [network.n_parameters for network in networks],
                "training_mse": self._in_target_units([size.training_deviance for size in sizes]),
                "validation_mse": self._in_target_units([size.held_deviance for size in sizes]),
                "chosen": np.arange(len(sizes)) == self.chosen,
            }
        )

    def history_table(self) -> pd.DataFrame:
        table = pd.DataFrame(self.history, columns=HistoryRow._fields)
        return table.assign(mse=self._in_target_units([record.mse for record in self.history]))

    def _in_target_units(self, errors: list[float | None]) -> Array:
        spread = self.encoder.target_scale.spread
        with np.errstate(over="ignore"):
            return np.array(errors, float) * spread * spread
