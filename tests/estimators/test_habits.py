"""What users of pandas, scikit-learn and joblib take for granted."""

import joblib
import numpy as np
import pandas as pd
import pytest
import sklearn
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import StandardScaler

from prada_fast import DGRRegressor, InputError, PradaRegressor, stability
from prada_fast.data.notices import DataWarning
from prada_fast.engine.devices import thread_count
from tests.support.cases import quick_paper
from tests.support.tables import two_lines

pytestmark = pytest.mark.usefixtures("in_empty_folder")
RNG = np.random.default_rng(0)
X, Y = two_lines(RNG)


def test_columns_that_match_only_by_position_are_told():
    with pytest.warns(UserWarning, match="does not have valid feature names.*'a', 'b', 'c'"):
        quick_paper().fit(X, Y).predict(X.to_numpy())
    with pytest.warns(UserWarning, match="fitted without feature names"):
        quick_paper().fit(X.to_numpy(), Y).predict(X)


@pytest.mark.filterwarnings("error")
def test_integer_labels_keep_their_places_and_still_identify():
    labelled = X.set_axis([2, 0, 1], axis=1)
    model = PradaRegressor(random_state=0).fit(labelled, Y)
    assert model.feature_importances_.argmax() == 0
    exec(model.formula(full=True), names := {})
    for rows in labelled.sort_index(axis=1), labelled.to_numpy():
        assert np.array_equal(model.predict(rows), model.predict(labelled))
        np.testing.assert_allclose(names["predict"](rows), model.predict(labelled), atol=1e-5)


def test_an_index_in_another_order_is_told():
    with pytest.warns(DataWarning, match="X and y have the same index in different orders"):
        quick_paper().fit(X, Y[::-1])


def test_a_pipeline_transforms_validation_rows_or_is_told():
    raw = 100 * X + 1000
    with sklearn.config_context(enable_metadata_routing=True):
        last = PradaRegressor(random_state=0).set_fit_request(X_val=True, y_val=True)
        steps = [("scale", StandardScaler()), ("model", last)]
        Pipeline(steps, transform_input=["X_val"]).fit(
            raw[:150], Y[:150], X_val=raw[150:], y_val=Y[150:]
        )
    assert last.tradeoff_.query("chosen").validation_mse.item() < 0.02
    with pytest.warns(DataWarning, match="transform_input"):
        Pipeline(steps).fit(raw[:150], Y[:150], model__validation=(raw[150:].to_numpy(), Y[150:]))
    with pytest.raises(InputError, match="need X_val"):
        last.fit(X, Y, y_val=Y)


def test_the_tradeoff_has_each_size_s_weighted_validation_error():
    rows = X.assign(y=Y, w=RNG.integers(3, size=200))
    model = PradaRegressor(random_state=0).fit(rows[:150], "y", "w", X_val=rows[150:])
    for size in model.tradeoff_.itertuples():
        errors = (model.smaller(size.n_components).predict(X[150:]) - Y[150:]) ** 2
        if size.n_components <= len(model.components_):
            assert size.validation_mse == pytest.approx(
                np.average(errors, weights=rows.w[150:]), 1e-4
            )


def test_no_seed_means_numpy_s_global_one():
    def weights(seed):
        np.random.seed(seed)  # noqa: NPY002
        return quick_paper(random_state=None).fit(X, Y).network_.vector().tolist()

    assert weights(1) == weights(1) != weights(2)


def test_folds_share_a_checkpoint_folder_and_say_when_they_resume(capsys):
    model = quick_paper(checkpoint="saved")
    scores = cross_val_score(model, X, Y, cv=2, error_score="raise")
    assert "resuming" not in capsys.readouterr().err
    assert cross_val_score(model, X, Y, cv=2).tolist() == scores.tolist()
    assert capsys.readouterr().err.count("resuming from saved") == 2


def test_dgr_is_as_small_as_it_can_be():
    model = DGRRegressor(4, epochs=20, gate_steps=20, random_state=0).fit(X, Y)
    assert np.array_equal(model.smaller(1).predict(X), model.predict(X))


@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_study_runs_on_a_back_end_that_cannot_stream():
    settings = {"n_resamples": 2, "n_jobs": 2, "random_state": 0}
    with joblib.parallel_config("multiprocessing"):
        table = stability(X, Y, quick_paper(), **settings).table
    assert table.equals(stability(X, Y, quick_paper(), **settings).table)


def test_a_worker_keeps_to_its_share_of_the_cores(monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    assert (thread_count(None), thread_count(3)) == (1, 3)


def test_a_marginal_effect_is_not_in_step_with_the_rows():
    rows = pd.DataFrame({"x": RNG.uniform(-1, 1, 8000), "sign": np.tile([1, -1], 4000)})
    model = PradaRegressor(random_state=0).fit(rows[:300], (rows.x * rows.sign)[:300])
    assert model.marginal_effect("x", rows)["effect"].abs().max() < 0.1
    assert all(term in model.formula() for term in model.term_importances_.index)
