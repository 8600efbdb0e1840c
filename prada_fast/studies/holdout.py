"""A fit, with its error on rows that it never saw."""

import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
from sklearn.base import clone

from prada_fast.data.notices import DataWarning
from prada_fast.engine import make_engine
from prada_fast.estimators.base import BasePrada
from prada_fast.interpret.additive import AdditiveModel
from prada_fast.interpret.evaluation import Evaluation
from prada_fast.training.data import TrainingData

HELD_SHARE, MAX_HELD, MIN_HELD = 0.2, 10_000, 2
SPARE_SHARE = 0.05  # a model that has missed fewer of the rows is not worth fitting again


def fit_and_evaluate(
    estimator: BasePrada, data: TrainingData, random_state: int = 0
) -> Evaluation | None:
    """Fit `estimator` to the result of its `read`, and score it, or a twin that missed more rows,
    on held-out rows. `summary` and `report` then show that score. None means too few rows."""

    def fit(rows: TrainingData, name: str) -> AdditiveModel:
        twin = clone(estimator)
        twin.checkpoint = estimator.checkpoint and Path(estimator.checkpoint) / name
        return twin.fit(rows).model_

    count = min(int(HELD_SHARE * data.n_rows), MAX_HELD)
    rest, held = data.hold_out(count, np.random.default_rng([random_state, 1]))
    if len(held) < MIN_HELD:
        estimator.model_ = fit(data, "all-rows")
        return None
    model = fit(rest, "held-out")
    with warnings.catch_warnings():
        # Rare levels can all fall in the held-out rows, and other warnings have been given by now.
        warnings.simplefilter("ignore", DataWarning)
        evaluation = model.evaluate(make_engine(estimator.device, estimator.n_jobs), held)
        if len(held) > SPARE_SHARE * data.n_rows:
            model = fit(data, "all-rows")
    estimator.model_ = replace(model, evaluation=evaluation)
    return evaluation
