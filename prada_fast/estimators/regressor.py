"""PradaRegressor: validates, then composes the encoder, a schedule and an engine."""

from __future__ import annotations

import os
from collections.abc import Sequence
from functools import partial
from numbers import Integral
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, RegressorMixin, clone
from sklearn.metrics import r2_score
from sklearn.utils.validation import check_is_fitted

from prada_fast.data.features.learning import EncodingOptions
from prada_fast.data.labeled import LabeledTable
from prada_fast.data.limits import MAX_UNITS, check_limit
from prada_fast.data.reading.source import as_source
from prada_fast.data.streaming.batches import map_tables
from prada_fast.data.table import as_table
from prada_fast.engine import Engine, make_engine
from prada_fast.engine.devices import arithmetic
from prada_fast.export import python as formula
from prada_fast.interpret import grids
from prada_fast.interpret.additive import AdditiveModel
from prada_fast.interpret.components import by_importance, feature_importances
from prada_fast.interpret.saliency import saliency
from prada_fast.interpret.summary import Text, summarise
from prada_fast.network import Array
from prada_fast.storage import read_model, write_model
from prada_fast.training.auto import AutoSchedule
from prada_fast.training.checkpoint import Checkpoint
from prada_fast.training.checks import as_seed, check_count
from prada_fast.training.data import TrainingData
from prada_fast.training.fitting import FitSettings, rows_to_score, run_fit
from prada_fast.training.paper.dgr import DGRSchedule
from prada_fast.training.paper.schedule import PaperSchedule
from prada_fast.training.progress import Progress

Schedule = AutoSchedule | PaperSchedule | DGRSchedule
_SCHEDULES: dict[str, type[Schedule]] = {"auto": AutoSchedule, "paper": PaperSchedule}
_MACHINE_SETTINGS = ("checkpoint", "device", "n_jobs", "verbose")  # not part of a saved model


class PradaRegressor(RegressorMixin, BaseEstimator):
    """A one-hidden-layer tanh network, pruned until it reads as an additive model.

    Parameters
    ----------
    n_hidden : int
        Units in the network that pruning starts from.
    schedule : "auto", "paper" or a schedule object
    max_order : int, "auto" or None
        The most features in one component. "auto" is 3, or no cap in the paper schedule; None is
        no cap.
    max_components : int or None
        Keep the best model that has at most this many components.
    standardize : bool
        Whether the paper schedule centres and scales the columns and the target. The auto
        schedule always does. Results are in the user's units either way.
    categorical : list of names or positions, or None
        Number-coded columns to treat as categories. Text and boolean columns always are.
    random_effect : name, position or None
        A column of X whose levels each get a shrunken offset. An unseen level gets 0.
    ar_start : name, position or None
        A column of X that is true where a new run of rows with AR(1) errors begins.
    checkpoint : path or None
        A folder. A stopped fit resumes from it, and ends as it would have without the stop.
    device : "auto", "cpu" or "cuda"
        "auto" takes a GPU if there is one and it passes a check against the CPU.
    n_jobs : int or None
        Threads. None uses every core that the process may use. The result does not depend on it.
    random_state : int, Generator, RandomState or None
    verbose : "auto" or bool
        "auto" shows a progress bar on a terminal. True also logs plain lines elsewhere.

    Attributes
    ----------
    components_ : list of Component
        The network's structure, most important first.
    term_importances_ : Series
        Each purified term's share of the terms' summed variance, largest first.
    feature_importances_ : ndarray of shape (n_features_in_,)
        Each term's importance, shared equally among its features.
    intercept_ : float
    network_ : Network
    target_offset_, target_scale_ : float
        A prediction is ``target_offset_ + target_scale_ * network_(encode(X))``.
    history_ : DataFrame
        Training error and size, step by step.
    tradeoff_ : DataFrame
        Size and error of the models that the fit walked through, largest first. See `smaller`.
    lam_ : float or None
        The paper schedule's lambda, as given or as found.
    random_effects_ : Series or None
        The offsets by level, in the target's units.
    random_effect_sd_, ar_rho_ : float or None
        The estimated standard deviation of the offsets, and the errors' AR(1) correlation.
    n_features_in_ : int
    feature_names_in_ : ndarray of shape (n_features_in_,)
        Present when X had column names.
    """

    def __init__(
        self,
        n_hidden: int = 100,
        *,
        schedule: str | Schedule = "auto",
        max_order: int | str | None = "auto",
        max_components: int | None = None,
        standardize: bool = True,
        categorical: Sequence[str | int] | None = None,
        random_effect: str | int | None = None,
        ar_start: str | int | None = None,
        checkpoint: str | os.PathLike[str] | None = None,
        device: str = "auto",
        n_jobs: int | None = None,
        random_state: int | np.random.Generator | np.random.RandomState | None = None,
        verbose: bool | str = "auto",
    ) -> None:
        self.n_hidden = n_hidden
        self.schedule = schedule
        self.max_order = max_order
        self.max_components = max_components
        self.standardize = standardize
        self.categorical = categorical
        self.random_effect = random_effect
        self.ar_start = ar_start
        self.checkpoint = checkpoint
        self.device = device
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    def set_params(self, **params: Any) -> Self:
        """Set parameters. ``schedule__lam=...`` also works on a schedule given by its name."""
        if any(name.startswith("schedule__") for name in params):
            params["schedule"] = _as_schedule(params.get("schedule", self.schedule))
        return super().set_params(**params)

    def fit(
        self, X: Any, y: Any, sample_weight: Any = None, validation: tuple[Any, Any] | None = None
    ) -> Self:
        """Fit the model.

        Parameters
        ----------
        X : table, or a path, glob, Source or iterable of tables
            A table is an array, a tensor, or a pandas, polars or Arrow table. The others are
            streamed, and their rows without a target are left out.
        y : array of shape (rows,), or the name of the target's column
        sample_weight : likewise, or None
            A row of weight zero is dropped.
        validation : (X, y) or None
            Rows by which to judge candidate models, in place of a random share of X. They are
            never trained on.
        """
        self._forget()
        settings = self._request()
        if not (
            validation is None or (isinstance(validation, tuple | list) and len(validation) == 2)
        ):
            raise ValueError("validation must be a pair (X, y)")
        held = None if validation is None else settings.gather(*validation).sample
        return self._fit(settings, settings.gather(X, y, sample_weight), held)

    def predict(self, X: Any) -> Array:
        """Return predictions of shape (rows,). X is as in `fit`; named columns match by name."""
        model = self._fitted()
        parts = list(map_tables(partial(model.predict, self._engine()), X, model.encoder))
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Return R². Of a large stream, it takes a random sample of the rows."""
        rows = rows_to_score(self._fitted().encoder, self._engine(), X, y, sample_weight)
        predictions = self._fitted().predict(self._engine(), rows.table)
        return float(r2_score(rows.y, predictions, sample_weight=rows.weight))

    def contributions(self, X: Any, purify: bool = True) -> pd.DataFrame:
        """Return a column for each term. A row's sum plus `intercept_` is its prediction.

        Purified, an interaction keeps only what its features cannot explain one by one. With
        ``purify=False`` the columns are the network's components, centred.
        """
        model = self._fitted()
        parts = list(
            map_tables(
                partial(model.contributions, self._engine(), purify=purify), X, model.encoder
            )
        )
        return parts[0] if as_source(X) is None else pd.concat(parts, ignore_index=True)

    def saliency(self, X: Any) -> pd.Series:
        """Return the mean of ``abs(df/dx)`` over X for each feature, in the user's units.

        A category or date gets instead the mean absolute change in the prediction when it is
        replaced by its average.
        """
        model = self._fitted()
        return saliency(self._engine(), self.network_, model.encoder, as_table(X))

    def term_table(
        self, term: grids.TermKey, purify: bool = True, units: bool = False
    ) -> pd.DataFrame:
        """Return the numbers behind a term's plot: a column for each feature, then `effect`.

        `term` is a name such as "f(a, b)", a feature, or a list of features. An interaction also
        has `has_data`. With `units`, each of the component's units gets a column.
        """
        return grids.term_table(self._fitted(), self._engine(), term, purify, units)

    def marginal_effect(self, feature: str, X: Any) -> pd.DataFrame:
        """Return how the mean prediction over X moves when every row's `feature` is set to each
        value of a grid. This counts all the terms that read the feature."""
        return grids.marginal_effect(self._fitted(), self._engine(), feature, as_table(X))

    def summary(self) -> str:
        """Return a table of the terms, most important first."""
        return summarise(self._fitted())

    def formula(self, full: bool = False) -> str:
        """Return a one-line equation or, with `full`, Python source that defines ``predict(X)``."""
        return Text((formula.full_formula if full else formula.short_formula)(self._fitted()))

    def plot(self, most: int = 12, stability: Any = None) -> Any:
        """Draw the most important terms, and return the matplotlib figure."""
        from prada_fast.report.overview import plot_terms

        return plot_terms(self, most, stability)

    def report(
        self,
        path: str | os.PathLike[str],
        X: Any = None,
        y: Any = None,
        sample_weight: Any = None,
        *,
        stability: Any = None,
    ) -> None:
        """Write one offline HTML page. With X (and y, unless X has the target's column), its
        errors and residuals are for those rows. `stability` adds presence and bands."""
        from prada_fast.report.page import write_report

        model, engine = self._fitted(), self._engine()
        evaluation = model.evaluation
        if X is not None:
            target = model.encoder.target_name if y is None else y
            rows = rows_to_score(model.encoder, engine, X, target, sample_weight)
            evaluation = model.evaluate(engine, rows, "given")
        write_report(path, self, evaluation, stability)

    def smaller(self, max_components: int) -> PradaRegressor:
        """Return the model of `tradeoff_` that has at most this many components. Nothing is
        trained, and this model is left as it is."""
        check_count("max_components", max_components, 0)
        model = self._fitted().limited_to(max_components)
        other: PradaRegressor = clone(self).set_params(max_components=max_components)
        other._adopt(model)
        return other

    def encode(self, X: Any) -> Array:
        """Return the float32 columns that `network_` reads."""
        return self._fitted().encoder.encode(as_table(X))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model as JSON. An existing file is replaced only by a complete one."""
        write_model(path, self._fitted(), self._settings())

    def _settings(self) -> dict[str, Any]:
        names = [
            name for name in PradaRegressor._get_param_names() if name not in _MACHINE_SETTINGS
        ]
        seed = self.random_state if isinstance(self.random_state, Integral) else None
        return {name: getattr(self, name) for name in names} | {"random_state": seed}

    def _request(self) -> FitSettings:
        check_count("n_hidden", self.n_hidden, 1)
        check_limit("units in n_hidden", self.n_hidden, MAX_UNITS)
        check_count("max_order", self.max_order, 1, "auto", None)
        check_count("max_components", self.max_components, 0, None)
        if not isinstance(self.standardize, bool | np.bool_):
            raise ValueError(f"standardize must be True or False, not {self.standardize!r}")
        schedule, checkpoint = _as_schedule(self.schedule), Checkpoint(self.checkpoint)
        schedule.check()
        auto = isinstance(schedule, AutoSchedule)
        settings = self._settings() | {"schedule": (type(schedule).__name__, schedule.get_params())}
        return FitSettings(
            schedule.run,
            EncodingOptions(
                self.categorical, self.standardize or auto, auto, self.random_effect, self.ar_start
            ),
            self.n_hidden,
            self.max_order,
            self.max_components,
            self._engine(),
            as_seed(checkpoint.saved_seed() if self.random_state is None else self.random_state),
            Progress(self.verbose),
            checkpoint,
            f"{settings} on {arithmetic(self.device)}",
        )

    def _fit(
        self, settings: FitSettings, dataset: TrainingData, validation: LabeledTable | None = None
    ) -> Self:
        self._adopt(AdditiveModel.of(settings.engine, run_fit(settings, dataset, validation)))
        return self

    def _engine(self) -> Engine:
        return make_engine(self.device, self.n_jobs)

    def _fitted(self) -> AdditiveModel:
        if not self.__sklearn_is_fitted__():
            check_is_fitted(self)
        return self._model

    def _forget(self) -> None:
        """A fit that fails or is interrupted must not leave an earlier model behind."""
        for name in [name for name in vars(self) if name.endswith("_") or name == "_model"]:
            delattr(self, name)

    def _adopt(self, model: AdditiveModel) -> None:
        encoder, terms = model.encoder, by_importance(model.described)
        self.network_ = model.terms.network
        self.components_ = by_importance(model.described[: model.n_components])
        self.term_importances_ = pd.Series(
            {t.name: t.importance for t in terms}, name="importance", dtype=float
        )
        self.feature_importances_ = feature_importances(terms, encoder.names)
        self.intercept_ = model.intercept
        self.target_offset_, self.target_scale_ = (
            encoder.target_scale.center,
            encoder.target_scale.spread,
        )
        self.history_, self.tradeoff_, self.lam_ = (
            model.history_table(),
            model.tradeoff(),
            model.lam,
        )
        self.random_effects_ = encoder.site.as_series() if encoder.site else None
        self.random_effect_sd_ = encoder.site.sd if encoder.site else None
        self.ar_rho_ = encoder.runs.rho if encoder.runs else None
        self.n_features_in_ = len(encoder.names)
        if encoder.named:
            self.feature_names_in_ = np.array(encoder.names, dtype=object)
        self._model: AdditiveModel = model

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_model")

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags


def load(path: str | os.PathLike[str]) -> PradaRegressor:
    """Read a model that `PradaRegressor.save` wrote."""
    model, settings = read_model(path)
    if unknown := set(settings) - set(PradaRegressor._get_param_names()).difference(
        _MACHINE_SETTINGS
    ):
        raise ValueError(f"{path} is not a valid model file: it has the setting {min(unknown)!r}")
    estimator = PradaRegressor(**settings)
    estimator._adopt(model)
    return estimator


def _as_schedule(schedule: object) -> Schedule:
    if isinstance(schedule, Schedule):
        return schedule
    if isinstance(schedule, str) and schedule in _SCHEDULES:
        return _SCHEDULES[schedule]()
    raise ValueError(f"schedule must be 'auto', 'paper' or a schedule object, not {schedule!r}")
