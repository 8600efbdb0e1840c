import joblib
import numpy as np
import pytest
from distributed import Client, LocalCluster, get_task_stream

from prada_fast import DGRRegressor, find_lambda, load, select_lambda, stability
from prada_fast.datasets import make_legendre
from prada_fast.training.paper.dgr import _gates
from tests.support.cases import quick_paper
from tests.test_auto_schedule import terms

RNG = np.random.default_rng(0)
X = RNG.uniform(-2, 2, (300, 4))
Y = 10 * (np.sin(2 * X[:, 0]) + 0.5 * X[:, 1] + RNG.normal(0, 0.1, 300))


def selection():
    model = quick_paper().set_params(schedule__n_init=2)
    return select_lambda(X, Y, model, n_splits=4, test_size=0.2, n_jobs=2, random_state=0)


def test_select_lambda_takes_the_largest_that_is_level_with_the_best():
    chosen = selection()
    table = chosen.table
    assert chosen.errors.shape == (4, 11)
    assert table["mean"].min() == pytest.approx(1, rel=0.5)  # the noise, in the target's units
    level = table.index[table["mean"] - 2 * table["sd"] <= table["mean"].min()]
    assert level[-1] <= chosen.lam < level[-1] * 10**0.5 < 10
    assert table["n_links"].iloc[0] > table["n_links"].iloc[-1]


@pytest.mark.parametrize(("measure", "size"), [("n_components", 1), ("n_units", 3), ("n_links", 8)])
def test_find_lambda_gives_about_the_wanted_size(measure, size):
    lam = find_lambda(X, Y, quick_paper(), random_state=0, **{measure: size})
    sizes = select_lambda(X, Y, quick_paper(), lams=[lam], n_splits=4, random_state=0).table
    assert sizes[measure].iloc[0] == pytest.approx(size, abs=1 + size / 4)


def test_find_lambda_warns_of_a_size_out_of_reach():
    with pytest.warns(UserWarning, match="no lambda gave n_units=500"):
        find_lambda(X, Y, quick_paper(), n_units=500, random_state=0)


def test_stability_on_legendre():
    study = stability(*make_legendre(1000, random_state=0), n_resamples=8, random_state=0)
    assert study.table["presence"][:4].to_dict() == {f"f(x{i})": 1 for i in range(1, 5)}
    assert study.table["complexity"]["f(x1)"] < study.table["complexity"]["f(x4)"]
    assert terms(study.medoid) == {"x1", "x2", "x3", "x4"}
    band = study.bands("x1")
    # A slope's standard error is 0.1 / sqrt(1000 / 3), and the curve's level is as uncertain as
    # the mean of x1, sqrt(1 / 3000).
    assert (band["high"] - band["low"]).mean() == pytest.approx(2 * 1.96 * 0.019, rel=0.6)
    assert (study.bands("x1", level=0.5)["high"] < band["high"]).all()


def test_studies_run_on_a_dask_cluster_with_the_same_result():
    def both():
        study = stability(X, Y, quick_paper(), n_resamples=2, n_jobs=2, random_state=0)
        return selection().errors.tolist(), [refit.predict(X).tolist() for refit in study.refits]

    cluster = LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    )
    with cluster, Client(cluster), get_task_stream() as tasks, joblib.parallel_config("dask"):
        on_dask = both()
    assert tasks.data
    assert on_dask == both()


def test_dgr_drops_whole_units_and_no_links(tmp_path):
    loose, tight = (
        DGRRegressor(20, lam=lam, epochs=1000, random_state=0).fit(X, Y) for lam in (0, 0.02)
    )
    assert 0 < tight.network_.n_units < loose.network_.n_units == 20
    assert terms(tight) == {"x0*x1*x2*x3"}
    tight.save(tmp_path / "model.json")
    assert np.array_equal(load(tmp_path / "model.json").predict(X), tight.predict(X))


def test_gates_of_independent_units_are_soft_thresholded():
    gates = _gates(np.diag([1.0, 0.2, 0.05]), lam=0.1, steps=5000)
    assert gates == pytest.approx([0.9, 0.5, 0], abs=2e-3)
