"""Everything that a fit learns: the model, read as a sum of terms."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Protocol, Self

import numpy as np
import pandas as pd

from prada_fast.data.features.encoder import Encoder
from prada_fast.data.labeled import LabeledTable
from prada_fast.data.streaming.store import EncodedRows
from prada_fast.data.table import Table
from prada_fast.engine import DeviceRows, Engine
from prada_fast.interpret.cancelling import JointEffect
from prada_fast.interpret.components import Component, by_importance, describe_terms
from prada_fast.interpret.evaluation import Evaluation, linear_baseline
from prada_fast.interpret.profile import Profile, profiled_rows
from prada_fast.interpret.purification import Purifier, Terms
from prada_fast.losses import Loss
from prada_fast.model import Model
from prada_fast.network import Array, Network
from prada_fast.training.blas import one_blas_thread
from prada_fast.training.data import TrainingData
from prada_fast.training.problem import FitResult, HistoryRow, Submodel

DESCRIBED_ROWS = 20_000  # enough for a variance to within about 1%


@dataclass(frozen=True, eq=False, kw_only=True)
class AdditiveModel:
    encoder: Encoder
    loss: Loss
    submodels: list[Submodel]  # largest first
    submodel_terms: list[Terms]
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
    def of(
        cls,
        engine: Engine,
        encoder: Encoder,
        fit: FitResult,
        sample: EncodedRows,
        data: TrainingData,
    ) -> "AdditiveModel":
        layout, sample = encoder.layout, sample.take(slice(DESCRIBED_ROWS))
        rows = engine.load(sample.x, sample.y, sample.weight)
        purifier = Purifier(engine, rows, layout)
        submodels = fit.submodels or [Submodel(fit.network, engine.deviance(fit.network, rows))]
        all_terms = [purifier.terms(size.network, size.main_parts) for size in submodels]
        components = (features for terms in all_terms for features in terms.feature_sets(layout))
        baseline, undo = linear_baseline(engine, rows, layout), encoder.target_scale.undo
        ours, linear = (undo(engine.predict(network, rows)) for network in (fit.network, baseline))
        if encoder.site:
            ours += np.array(encoder.site.offsets)[sample.site]
        y = undo(sample.y.astype(float))
        model = cls(
            encoder=encoder,
            loss=engine.loss,
            submodels=submodels,
            submodel_terms=all_terms,
            chosen=[submodel.network for submodel in submodels].index(fit.network),
            knots=purifier.knots,
            profile=Profile.of(encoder, data.examples.table, components),
            baseline=baseline,
            evaluation=Evaluation.of("training", engine.loss, y, sample.weight, ours, linear),
            n_rows=data.n_rows,
            history=fit.history,
            lam=fit.lam,
        )
        return _with_joint_effects(model, engine, data.examples.table)

    @cached_property
    def predictor(self) -> Model:
        return Model(self.encoder, self.terms.network, self.loss)

    @property
    def terms(self) -> Terms:
        return self.submodel_terms[self.chosen]

    @cached_property
    def described(self) -> list[Component]:
        """The purified terms; the first `n_components` are the network's components."""
        return describe_terms(self.terms, self.encoder)

    @property
    def n_components(self) -> int:
        return self.terms.n_components

    @property
    def components(self) -> list[Component]:
        return by_importance(self.described[: self.n_components])

    def term_importances(self) -> pd.Series:
        shares = {term.name: term.importance for term in by_importance(self.described)}
        return pd.Series(shares, name="importance", dtype=float)

    def feature_importances(self) -> Array:
        """Share each term's importance equally among its features."""
        totals = dict.fromkeys(self.encoder.names, 0.0)
        for term in by_importance(self.described):
            for name in term.features:
                totals[name] += term.importance / len(term.features)
        return np.array(list(totals.values()))

    @property
    def intercept(self) -> float:
        scale = self.encoder.target_scale
        return scale.center + scale.spread * self.terms.intercept

    def term_values(self, engine: Engine, rows: DeviceRows, purify: bool) -> Array:
        """Return shape (terms, rows), in the target's units."""
        values = self.terms.values(engine, rows, self.encoder.layout, self.knots, purify)
        return values * self.encoder.target_scale.spread

    def contributions(self, engine: Engine, table: Table, purify: bool) -> pd.DataFrame:
        values = self.term_values(engine, engine.load(self.encoder.encode(table)), purify)
        order = sorted(range(len(values)), key=lambda term: -self.described[term].importance)
        frame = pd.DataFrame(values[order].T, table.index, [self.described[i].name for i in order])
        if self.encoder.site:
            frame[f"offset({self.encoder.site.name})"] = self.predictor.offsets(table)
        return frame

    def evaluate(
        self, engine: Engine, examples: LabeledTable, rows: str = "held-out"
    ) -> Evaluation:
        linear = engine.predict(self.baseline, engine.load(self.encoder.encode(examples.table)))
        ours = self.predictor.scores(engine, examples.table)
        linear = self.encoder.target_scale.undo(linear)
        return Evaluation.of(rows, self.loss, examples.y, examples.weight, ours, linear)

    def limited_to(self, max_components: int) -> Self:
        """Choose the largest network within the limit, if the present one is not."""
        if self.n_components <= max_components:
            return self
        for place in range(self.chosen, len(self.submodels)):
            if self.submodel_terms[place].n_components <= max_components:
                return replace(self, chosen=place, evaluation=None)
        raise ValueError(
            "only the auto schedule keeps smaller models; fit again "
            f"with max_components={max_components}"
        )

    def tradeoff(self) -> pd.DataFrame:
        sizes, networks = self.submodels, [size.network for size in self.submodels]
        return pd.DataFrame(
            {
                "n_components": [terms.n_components for terms in self.submodel_terms],
                "n_units": [network.n_units for network in networks],
                "n_parameters": [network.n_parameters for network in networks],
                "training_mse": self._in_target_units([size.training_deviance for size in sizes]),
                "validation_mse": self._in_target_units([size.held_deviance for size in sizes]),
                "chosen": np.arange(len(sizes)) == self.chosen,
            }
        )

    def history_table(self) -> pd.DataFrame:
        table = pd.DataFrame(self.history, columns=["stage", "step", "mse", "n_units", "n_links"])
        return table.assign(mse=self._in_target_units([row.deviance for row in self.history]))

    def _in_target_units(self, errors: list[float | None]) -> Array:
        spread = self.encoder.target_scale.spread
        with np.errstate(over="ignore"):
            return np.array(errors, float) * spread * spread


def _with_joint_effects(model: AdditiveModel, engine: Engine, table: Table) -> AdditiveModel:
    """Only for the chosen size, since each is a picture."""
    if not model.terms.cancelling:
        return model
    table, layout = profiled_rows(table), model.encoder.layout
    sets = model.terms.feature_sets(layout)
    parts = np.array_split(np.arange(table.n_rows), 1 + table.n_rows // DESCRIBED_ROWS)
    blocks = (engine.load(model.encoder.encode(table.take(part))) for part in parts)
    wanted = [term for group in model.terms.cancelling for term in group.terms]
    evaluate = partial(model.terms.values, layout=layout, knots=model.knots, purify=True)
    values = np.hstack([evaluate(engine, rows)[wanted] for rows in blocks])
    groups, all_terms = [], list(model.submodel_terms)
    for group in model.terms.cancelling:
        own = {sets[term]: values[wanted.index(term)] for term in group.terms}
        groups.append(replace(group, joint=JointEffect.of(model.encoder, table, own)))
    all_terms[model.chosen] = replace(model.terms, cancelling=groups)
    return replace(model, submodel_terms=all_terms)


class HasModel(Protocol):
    """A fitted estimator, as the layers below it see it."""

    @property
    def model_(self) -> AdditiveModel: ...


ModelLike = AdditiveModel | HasModel


def as_model(model: ModelLike) -> AdditiveModel:
    return model if isinstance(model, AdditiveModel) else model.model_
