"""PradaRegressor: validates, then composes the encoder, a schedule and an engine."""

from __future__ import annotations

import os
from collections.abc import Sequence
from numbers import Integral
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, RegressorMixin, clone
from sklearn.utils.validation import check_is_fitted

from prada_fast.data.encoder import Encoder
from prada_fast.data.learning import Encoding, learn_encoder
from prada_fast.data.table import as_table
from prada_fast.data.target import as_target, as_weights, name_of_target
from prada_fast.engine import Engine, Rows, make_engine
from prada_fast.interpret.components import (
    describe_components,
    feature_importances,
)
from prada_fast.interpret.model import Model
from prada_fast.interpret.saliency import saliency
from prada_fast.interpret.summary import summarise
from prada_fast.network import Array, Network
from prada_fast.storage import read_model, write_model
from prada_fast.training.auto import AutoSchedule
from prada_fast.training.checks import check_count
from prada_fast.training.paper import PaperSchedule
from prada_fast.training.problem import Fit, Problem
from prada_fast.training.progress import Progress

Schedule = AutoSchedule | PaperSchedule
_SCHEDULES: dict[str, type[Schedule]] = {"auto": AutoSchedule, "paper": PaperSchedule}
_MACHINE_SETTINGS = ("device", "n_jobs", "verbose")  # not part of a saved model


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
        Most important first.
    feature_importances_ : ndarray of shape (n_features_in_,)
        Each component's importance, shared equally among its features.
    network_ : Network
    target_offset_, target_scale_ : float
        A prediction is ``target_offset_ + target_scale_ * network_(encode(X))``.
    history_ : DataFrame
        Training error and size, step by step.
    tradeoff_ : DataFrame
        Size and error of the models that the fit walked through, largest first. See `smaller`.
    lam_ : float or None
        The paper schedule's lambda, as given or as found.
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
        self.device = device
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    def set_params(self, **params: Any) -> Self:
        """Set parameters. ``schedule__lam=...`` also works on a schedule given by its name."""
        schedule = params.get("schedule", self.schedule)
        if isinstance(schedule, str) and any(name.startswith("schedule__") for name in params):
            params["schedule"] = _as_schedule(schedule)
        return super().set_params(**params)

    def fit(
        self, X: Any, y: Any, sample_weight: Any = None, validation: tuple[Any, Any] | None = None
    ) -> Self:
        """Fit the model.

        Parameters
        ----------
        X : array, tensor, or pandas, polars or Arrow table of shape (rows, features)
        y : array of shape (rows,)
        sample_weight : array of shape (rows,) or None
            A row of weight zero is dropped.
        validation : (X, y) or None
            Rows by which to judge candidate models, in place of a random share of X. They are
            never trained on.
        """
        self._forget()
        schedule = self._checked_schedule()
        engine = self._engine()
        rng = _generator(self.random_state)
        table = as_table(X)
        weight = as_weights(sample_weight, table.n_rows)
        target = as_target(y, weight, table.n_rows)
        if weight is not None:
            kept = np.flatnonzero(weight)
            table, target, weight = table.take(kept), target[kept], weight[kept]
            weight = None if weight.min() == 1 else weight / weight.mean()
        auto = isinstance(schedule, AutoSchedule)
        wishes = Encoding(name_of_target(y), self.categorical, self.standardize or auto, warp=auto)
        encoder, x = learn_encoder(table, target, weight, wishes, rng)
        rows = engine.load(x, encoder.target_scale.apply(target), weight)
        rows = engine.take(rows, rng.permutation(len(rows)))
        problem = Problem(
            engine,
            rows,
            encoder.layout,
            rng,
            self.n_hidden,
            None if validation is None else _validation_rows(engine, encoder, validation),
            self.max_order,
            self.max_components,
            Progress(self.verbose),
        )
        if encoder.layout.n_columns and target.min() < target.max():
            fit = schedule._run(problem)
        else:
            fit = Fit(Network.constant(encoder.layout.n_columns, float(rows.mean(rows.target))))
        self._adopt(Model.of(engine, fit, rows, encoder))
        return self

    def predict(self, X: Any) -> Array:
        """Return predictions of shape (rows,). Named columns are matched by name."""
        encoder, engine = self._fitted().encoder, self._engine()
        rows = engine.load(encoder.encode(as_table(X)))
        return encoder.target_scale.undo(engine.predict(self.network_, rows))

    def encode(self, X: Any) -> Array:
        """Return the float32 columns that `network_` reads. Its output is the prediction less
        `target_offset_`, divided by `target_scale_`."""
        return self._fitted().encoder.encode(as_table(X))

    def smaller(self, max_components: int) -> PradaRegressor:
        """Return the model of `tradeoff_` that has at most this many components. Nothing is
        trained, and this model is left as it is."""
        check_count("max_components", max_components, 0)
        model = self._fitted().limited_to(max_components)
        other: PradaRegressor = clone(self).set_params(max_components=max_components)
        other._adopt(model)
        return other

    def saliency(self, X: Any) -> pd.Series:
        """Return the mean of ``abs(df/dx)`` over X for each feature, in the user's units.

        A category has no derivative: it gets the mean absolute change in the prediction when it
        is replaced by the average level.
        """
        model = self._fitted()
        return saliency(self._engine(), self.network_, model.encoder, as_table(X))

    def summary(self) -> str:
        """Return a table of the components, most important first."""
        model = self._fitted()
        return summarise(self.components_, model.encoder, model.n_rows)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model as JSON. An existing file is replaced only by a complete one."""
        settings = self.get_params(deep=False)
        for name in _MACHINE_SETTINGS:
            del settings[name]
        if not isinstance(self.random_state, Integral):
            settings["random_state"] = None
        write_model(path, self._fitted(), settings)

    def _checked_schedule(self) -> Schedule:
        check_count("n_hidden", self.n_hidden, 1)
        check_count("max_order", self.max_order, 1, "auto", None)
        check_count("max_components", self.max_components, 0, None)
        if not isinstance(self.standardize, bool | np.bool_):
            raise ValueError(f"standardize must be True or False, not {self.standardize!r}")
        schedule = _as_schedule(self.schedule)
        schedule._check()
        return schedule

    def _engine(self) -> Engine:
        return make_engine(self.device, self.n_jobs)

    def _fitted(self) -> Model:
        if not self.__sklearn_is_fitted__():
            check_is_fitted(self)
        return self._model

    def _forget(self) -> None:
        """A fit that fails or is interrupted must not leave an earlier model behind."""
        for name in [name for name in vars(self) if name.endswith("_") or name == "_model"]:
            delattr(self, name)

    def _adopt(self, model: Model) -> None:
        encoder = model.encoder
        self.network_ = model.size.network
        self.components_ = describe_components(self.network_, encoder, model.size.variances)
        self.feature_importances_ = feature_importances(self.components_, encoder.names)
        self.history_ = model.history_table()
        self.tradeoff_ = model.tradeoff()
        self.target_offset_ = encoder.target_scale.center
        self.target_scale_ = encoder.target_scale.spread
        self.lam_ = model.lam
        self.n_features_in_ = len(encoder.names)
        if encoder.named:
            self.feature_names_in_ = np.array(encoder.names, dtype=object)
        self._model: Model = model

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_model")

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags


def load(path: str | os.PathLike[str]) -> PradaRegressor:
    """Read a model that `PradaRegressor.save` wrote."""
    model, settings = read_model(path)
    estimator = PradaRegressor(**settings)
    estimator._adopt(model)
    return estimator


def _as_schedule(schedule: object) -> Schedule:
    if isinstance(schedule, Schedule):
        return schedule
    if isinstance(schedule, str) and schedule in _SCHEDULES:
        return _SCHEDULES[schedule]()
    raise ValueError(f"schedule must be 'auto', 'paper' or a schedule object, not {schedule!r}")


def _generator(random_state: Any) -> np.random.Generator:
    if isinstance(random_state, np.random.RandomState):
        random_state = random_state.randint(2**31)
    if isinstance(random_state, np.random.Generator):
        return random_state
    check_count("random_state", random_state, 0, None)
    # People seed their data with the same number. Our folds must not repeat that stream.
    return np.random.default_rng(np.random.SeedSequence(random_state, spawn_key=[2**31]))


def _validation_rows(engine: Engine, encoder: Encoder, validation: object) -> Rows:
    if not isinstance(validation, tuple | list) or len(validation) != 2:
        raise ValueError("validation must be a pair (X, y)")
    table = as_table(validation[0])
    target = as_target(validation[1], None, table.n_rows)
    return engine.load(encoder.encode(table), encoder.target_scale.apply(target))
