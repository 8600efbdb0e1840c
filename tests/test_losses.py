"""Each loss agrees with itself and with the kernels."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from prada_fast.engine import make_engine
from prada_fast.losses import SquaredError
from tests.support.cases import assert_close, make_case

pytestmark = pytest.mark.parametrize("loss", [SquaredError()], ids=lambda loss: loss.name)
Y, SCORE, WEIGHT = np.random.default_rng(0).uniform(0.1, 1, (3, 50))


def slope(function, at, step=1e-6):
    return (function(at + step) - function(at - step)) / (2 * step)


def test_the_derivatives_are_the_deviances(loss):
    mean = loss.inverse_link(SCORE)
    assert_allclose(loss.link(mean), SCORE)
    assert_allclose(loss.gradient(Y, SCORE), slope(lambda s: loss.deviance(Y, s) / 2, SCORE), 1e-6)
    assert_allclose(loss.curvature(Y, SCORE), slope(lambda s: loss.gradient(mean, s), SCORE), 1e-6)
    assert_allclose(loss.working_response(Y, SCORE), SCORE + loss.working_residuals(Y, SCORE))
    assert 1 / loss.dispersion(0.3) == pytest.approx(slope(loss.criterion, 0.3))


def test_the_best_constant_has_no_gradient(loss):
    best = np.full(len(Y), loss.best_constant(Y, WEIGHT))
    assert WEIGHT @ loss.gradient(Y, best) == pytest.approx(0, abs=1e-9)


def test_an_absorbed_offset_gives_the_same_gradient(loss):
    y, weight = loss.absorb_offset(Y, WEIGHT, SCORE[::-1])
    assert_allclose(
        weight * loss.gradient(y, SCORE), WEIGHT * loss.gradient(Y, SCORE + SCORE[::-1])
    )


def test_an_invalid_target_is_named(loss):
    with pytest.raises(ValueError, match="cannot fit inf, a value of 'claims'"):
        loss.check_targets(np.array([1, np.inf]), "claims")


def test_the_kernels_have_the_same_loss(loss):
    engine = make_engine("cpu").with_loss(loss)
    network, x, y, weight = make_case(0, 101, 3, 5, weighted=True)
    rows = engine.load(x, y, weight)
    score = engine.predict(network, rows)
    value, gradient = engine.loss_and_gradient(network, rows)
    pull = np.mean(weight * loss.gradient(y, score))
    assert_close([value, gradient[-1]], [np.mean(weight * loss.deviance(y, score)), 2 * pull])
    intercepts = engine.normal_equations(network, rows)[-2, -2:]
    assert_close(intercepts, [np.mean(weight * loss.curvature(y, score)), -pull])
