"""Each step of the auto schedule alone."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import least_squares

from prada_fast.data.features.layout import Layout
from prada_fast.engine import make_engine
from prada_fast.network import Network
from prada_fast.training.auto.comparison import ModelComparison, ScoredFit
from prada_fast.training.auto.criterion import Search
from prada_fast.training.auto.grow import grow
from prada_fast.training.auto.leverage import jacobian
from prada_fast.training.auto.lines import offer_lines
from prada_fast.training.auto.path import lasso_path
from prada_fast.training.auto.prune import THOROUGH, prune
from prada_fast.training.auto.refit import refit
from prada_fast.training.auto.removal import Move, WaldModel
from prada_fast.training.auto.residuals import leaves_plain_noise
from prada_fast.training.auto.robust_weights import with_robust_weights
from prada_fast.training.auto.tradeoff import smaller_models
from prada_fast.training.problem import FitResult, Problem

ENGINE, LAYOUT = make_engine("cpu"), Layout.plain(4)
TRUTH = Network.of([[2, 0], [0, 1.5], [0, -1.5], [0, 0]], [0.5, 0], [1, 0.4], 0.1)


def search_on(network, seed=0, rows=3000):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(rows, 4))
    y = ENGINE.predict(network, ENGINE.load(x)) + rng.normal(0, 0.1, rows)
    return Search.on(ENGINE, ENGINE.load(x, y), LAYOUT)


SEARCH = search_on(TRUTH)


def test_the_path_finds_the_inputs_that_matter():
    problem = Problem(ENGINE, SEARCH.rows, LAYOUT, np.random.default_rng(0), 20)
    small = lasso_path(problem, search_on(TRUTH, 1).rows, 2, FitResult(Network.constant(4, 0)))
    assert {(0,), (1, 2)} <= set(LAYOUT.components(small))
    assert not small.mask[3].any()


def test_the_refit_reaches_the_least_squares_optimum():
    def residuals(theta):
        net = TRUTH.with_vector(theta)
        w1 = net.w1.astype(float)
        return np.tanh(SEARCH.rows.x @ w1 + net.b1) @ net.w2 + net.b2 - SEARCH.rows.y

    best = least_squares(residuals, TRUTH.vector().astype(float), diff_step=1e-3)
    fitted = refit(SEARCH, TRUTH.with_vector(TRUTH.vector() * 0.4), 20)
    assert fitted.deviance == pytest.approx(np.mean(best.fun**2), rel=3e-4)


def test_the_predicted_cost_of_a_removal_is_the_real_one():
    search = search_on(Network.of(TRUTH.w1, TRUTH.b1, TRUTH.w2, 0, [0, 0.02, 0, 0]))
    fitted = refit(search, replace(TRUTH, slope_mask=np.arange(4) == 1), 20)
    rise = refit(search, fitted.network.without_slopes(), 20).objective - fitted.objective
    assert rise > 10
    line = Move(lines=(fitted.network.n_parameters - 2,))
    assert WaldModel(search, fitted).cost(line) == pytest.approx(rise, rel=0.2)


def test_the_jacobian_is_the_kernels():
    network = replace(TRUTH, slope_mask=np.arange(4) == 3)
    columns = jacobian(network, SEARCH.rows.x).astype(float)
    expected = ENGINE.normal_equations(network, SEARCH.rows)[:-1, :-1]
    np.testing.assert_allclose(columns.T @ columns / len(columns), expected, atol=1e-5)


def test_pruning_removes_idle_links_and_units_and_nothing_else():
    padded = TRUTH.joined(Network.of([[0], [0], [0], [1]], [0], [0.01], 0))
    padded = padded.with_mask(np.ones_like(padded.mask))
    pruned = prune(SEARCH, refit(SEARCH, padded, 10), THOROUGH).network
    assert np.array_equal(pruned.mask, TRUTH.mask)


def test_a_nearly_straight_unit_becomes_a_line():
    search = search_on(Network.of(np.zeros((4, 0)), [], [], 0, [0.5, 0, 0, 0]))
    unit = Network.of([[0.1], [0], [0], [0]], [0], [5], 0)
    line = prune(search, refit(search, offer_lines(unit, LAYOUT), 10), THOROUGH).network
    assert line.n_units == 0
    assert line.slopes == pytest.approx([0.5, 0, 0, 0], abs=0.01)


def test_only_even_and_unrelated_residuals_are_plain_noise():
    def is_plain(extra):
        rows = ENGINE.load(SEARCH.rows.x, SEARCH.rows.y + extra)
        return leaves_plain_noise(
            Problem(ENGINE, rows, LAYOUT, np.random.default_rng(0), 20), TRUTH
        )

    assert is_plain(0)
    assert not is_plain(0.1 * np.sin(5 * SEARCH.rows.x[:, 0]))
    assert not is_plain(np.random.default_rng(1).normal(0, 0.3, 3000) * (SEARCH.rows.x[:, 3] > 1))


def test_growth_adds_the_missing_component_within_the_limits():
    partial = refit(SEARCH, TRUTH.take_units(np.array([0])), 10).network
    rng = np.random.default_rng(0)
    grown = grow(SEARCH, partial, 2, rng)
    assert (1, 2) in LAYOUT.components(grown)
    assert refit(SEARCH, grown, 20).deviance < 0.0105
    assert max(map(len, LAYOUT.components(grow(SEARCH, partial, 1, rng)))) == 1
    assert LAYOUT.components(grow(SEARCH, partial, 2, rng, [(1,)])) == [(0,), (1,)]


def test_the_walk_drops_the_weaker_component_first():
    walk = smaller_models(SEARCH, refit(SEARCH, TRUTH, 5))
    assert [LAYOUT.components(fitted.network) for fitted in walk] == [[(0,)], []]


@pytest.mark.parametrize("held_decides", [False, True])
def test_the_comparison_prefers_the_truth_to_too_little_and_too_much(held_decides):
    comparison, rng = (
        ModelComparison(SEARCH, search_on(TRUTH, 1).rows, held_decides),
        np.random.default_rng(0),
    )
    extra = Network.of(rng.normal(0, 3, (4, 30)), rng.normal(size=30), np.zeros(30), 0)
    networks = TRUTH, TRUTH.take_units(np.array([0])), TRUTH.joined(extra)
    truth, *others = (comparison.score(refit(SEARCH, network, 10)) for network in networks)
    assert all(comparison.compare(truth, other).clearly_better for other in others)


def test_robust_weights_weigh_down_an_outlier_and_a_noisy_region():
    x, y = SEARCH.rows.x, SEARCH.rows.y.copy()
    noisy = x[:, 3] > 1.5
    y[noisy] += np.random.default_rng(0).normal(0, 0.5, noisy.sum())
    y[0] += 100
    weight = with_robust_weights(replace(SEARCH, rows=ENGINE.load(x, y)), TRUTH).rows.weight
    assert weight[0] < 1e-3
    assert weight[noisy].mean() < 0.3
    assert weight[x[:, 3] < 1].mean() > 0.95


@pytest.mark.parametrize(("held_rows", "keeps_the_effect"), [(6, True), (600, False)])
def test_only_many_held_rows_can_contradict_a_large_gain(held_rows, keeps_the_effect):
    engine, squares = make_engine("cpu"), np.resize([0.6, 1.4], held_rows)
    rows, held = (engine.load(np.zeros((n, 1)), np.zeros(n)) for n in (54, held_rows))
    comparison = ModelComparison(Search.on(engine, rows, Layout.plain(1)), held, held_decides=False)
    with_effect = ScoredFit(2, 1.0, 2.0, 2 * squares, degrees_of_freedom=3, fitted=None)
    without = ScoredFit(1, 2.3, 1.0, squares, degrees_of_freedom=2, fitted=None)
    assert (comparison.compare(with_effect, without).difference < 0) == keeps_the_effect


def test_a_sketch_keeps_the_curvature_of_a_rare_flag_and_a_long_tail():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(60_000, 4))
    x[:, 2], x[:, 3] = np.arange(len(x)) % 10_000 == 77, rng.lognormal(0, 2, len(x))
    search = Search.on(ENGINE, ENGINE.load(x, x[:, 0], rng.uniform(0.5, 1.5, len(x))), LAYOUT)
    network = replace(TRUTH, slope_mask=np.arange(4) > 1)
    few, every = (ENGINE.normal_equations(network, rows) for rows in (search.sketch, search.rows))
    assert len(search.sketch) < len(x) / 4
    np.testing.assert_allclose(few.diagonal(), every.diagonal(), rtol=0.1)


def test_the_candidates_pulls_are_the_last_of_their_products():
    rows = ENGINE.reloaded(SEARCH.rows, np.linspace(0.5, 1.5, len(SEARCH.rows)))
    network, candidates = (
        TRUTH.take_units(np.array([0])),
        replace(TRUTH, slope_mask=np.arange(4) == 1),
    )
    expected = ENGINE.candidate_products(network, rows, candidates, False)[0][:, -1]
    np.testing.assert_allclose(
        ENGINE.candidate_moments(network, rows, candidates), expected, rtol=1e-4
    )


def test_residuals_with_an_interaction_of_unused_features_are_no_plain_noise():
    rng = np.random.default_rng(0)
    x, layout = rng.uniform(-1.7, 1.7, (4000, 6)), Layout.plain(6)
    line = Network.of(np.zeros((6, 0)), [], [], 0, [1, 0, 0, 0, 0, 0])
    for size, is_plain in [(0, True), (0.02, False)]:
        rows = ENGINE.load(x, x[:, 0] + size * x[:, 3] * x[:, 4] + rng.normal(0, 0.1, len(x)))
        assert leaves_plain_noise(Problem(ENGINE, rows, layout, rng, 20), line) == is_plain
