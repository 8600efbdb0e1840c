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
from prada_fast.interpret.describing import describe_fit
from prada_fast.interpret.evaluation import Evaluation
from prada_fast.training.data import TrainingData
from prada_fast.training.fitting import run_fit
from prada_fast.training.problem import WarmStart

HELD_SHARE, MAX_HELD, MIN_HELD = 0.2, 10_000, 2
SPARE_SHARE = 0.05  # a model that has missed no more of the rows is not worth fitting again
ENOUGH_HELD = 2500  # the standard error of an RMSE is then about 1.5%


def fit_and_evaluate(
    estimator: BasePrada, data: TrainingData, random_state: int = 0
) -> Evaluation | None:
    """Fit as `prada-fast fit` does, and score the model on held-out rows.

    Of a small table, the score is that of a twin which missed a fifth of the rows. `summary` and
    `report` then show it.

    Parameters
    ----------
    estimator : PradaRegressor or PradaClassifier
        It is fitted in place.
    data : the result of its `read`
    random_state : int
        Picks the held-out rows.

    Returns
    -------
    Evaluation or None
        It has `rmse`, `linear_rmse`, `sd` and `n_rows`. Other losses add `deviances`, and `aucs` or
        `coverages`: of the model, a linear one and a constant. None means too few rows.
    """

    data = estimator.read(data, None)  # refuses what another kind of estimator has read

    def fit(
        rows: TrainingData, name: str, is_final: bool = True, start: WarmStart | None = None
    ) -> tuple[AdditiveModel, WarmStart | None]:
        twin = clone(estimator)
        twin.checkpoint = estimator.checkpoint and Path(estimator.checkpoint) / name
        settings = replace(twin.fit_settings(), warm_start=start, needs_sizes=is_final)
        encoder, found, sample = run_fit(settings, rows, None)
        model = describe_fit(settings.engine, encoder, found, sample, rows, in_full=is_final)
        return model, found.warm_start

    spare = int(SPARE_SHARE * data.n_rows)
    count = min(spare if spare >= ENOUGH_HELD else int(HELD_SHARE * data.n_rows), MAX_HELD)
    rest, held = data.hold_out(count, np.random.default_rng([random_state, 1]))
    if len(held) < MIN_HELD:
        estimator.model_ = fit(data, "all-rows")[0]
        return None
    model, start = fit(rest, "held-out", is_final=len(held) <= spare)
    with warnings.catch_warnings():
        # Rare levels can all fall in the held-out rows, and other warnings have been given by now.
        warnings.simplefilter("ignore", DataWarning)
        evaluation = model.evaluate(make_engine(estimator.device, estimator.n_jobs), held)
        if len(held) > spare:
            model = fit(data, "all-rows", start=start)[0]
    estimator.model_ = replace(model, evaluation=evaluation)
    return evaluation
