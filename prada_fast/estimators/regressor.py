"""PradaRegressor, and loading one."""

import os
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import RegressorMixin
from sklearn.metrics import r2_score

from prada_fast.data.reading.options import ReadingNotes
from prada_fast.data.streaming.batches import map_tables
from prada_fast.data.table import Table
from prada_fast.estimators.base import BasePrada
from prada_fast.losses import SquaredError
from prada_fast.network import Array
from prada_fast.storage import read_model
from prada_fast.training.fitting import rows_to_score


class PradaRegressor(RegressorMixin, BasePrada):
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
    model_ : AdditiveModel
        All that the fit learnt. Plots, exports and the model file are made from it alone.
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

    _loss = SquaredError()

    def predict(self, X: Any) -> Array:
        """Return predictions of shape (rows,). X is as in `fit`; named columns match by name."""
        model = self.model_.predictor
        parts = list(map_tables(partial(model.predict, self._engine()), X, model.encoder))
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    def predict_batches(
        self, X: Any, contributions: bool = False, notes: ReadingNotes | None = None
    ) -> Iterator[pd.DataFrame]:
        """Yield a frame for each batch of X, with the column "prediction" and perhaps each term.
        `notes` collects what the reading found."""
        model, engine = self.model_, self._engine()

        def results(table: Table) -> pd.DataFrame:
            frame = pd.DataFrame({"prediction": model.predictor.predict(engine, table)})
            if not contributions:
                return frame
            return frame.join(model.contributions(engine, table, True).reset_index(drop=True))

        return map_tables(results, X, model.encoder, notes)

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Return R². Of a large stream, it takes a random sample of the rows."""
        model, engine = self.model_.predictor, self._engine()
        rows = rows_to_score(model.encoder, engine, X, y, sample_weight)
        return float(r2_score(rows.y, model.predict(engine, rows.table), sample_weight=rows.weight))


def load(path: str | os.PathLike[str]) -> PradaRegressor:
    """Read a model that `PradaRegressor.save` wrote."""
    model, settings = read_model(path)
    if unknown := set(settings).difference(PradaRegressor.saved_parameters()):
        raise ValueError(f"{path} is not a valid model file: it has the setting {min(unknown)!r}")
    estimator = PradaRegressor(**settings)
    estimator.model_ = model
    return estimator
