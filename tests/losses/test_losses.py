"""Each loss agrees with itself and with scikit-learn."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn import metrics

from prada_fast.losses import Logistic, Quantile, Softmax, SquaredError, Tweedie

SMOOTH = [SquaredError(), Logistic(), *map(Tweedie, (1.0, 1.3, 2.0))]
Y, SCORE, WEIGHT = np.random.default_rng(0).uniform(0.1, 1, (3, 50))
CLASS, SCORES = np.arange(50) % 3, np.random.default_rng(1).normal(size=(3, 50))


def slope(function, at, step=1e-6):
    return (function(at + step) - function(at - step)) / (2 * step)


@pytest.mark.parametrize("loss", SMOOTH, ids=str)
def test_the_derivatives_are_the_deviances(loss):
    mean = loss.inverse_link(SCORE)
    assert_allclose(loss.gradient(Y, SCORE), slope(lambda s: loss.deviance(Y, s) / 2, SCORE), 1e-6)
    assert_allclose(loss.curvature(Y, SCORE), slope(lambda s: loss.gradient(mean, s), SCORE), 1e-6)
    assert_allclose(loss.working_response(Y, SCORE), SCORE + loss.working_residuals(Y, SCORE))
    loss = loss.calibrated(Y**4, SCORE - 3, None)
    assert 1 / loss.dispersion(0.3) == pytest.approx(slope(loss.criterion, 0.3))


@pytest.mark.parametrize(
    ("loss", "y", "offset"), [*((loss, Y, SCORE) for loss in SMOOTH), (Softmax(3), CLASS, SCORES)]
)
def test_the_best_constant_has_no_gradient(loss, y, offset):
    assert_allclose(
        loss.gradient(y, loss.constant_scores(y, WEIGHT, offset)) @ WEIGHT, 0, atol=1e-3
    )


def test_the_best_constant_quantile_is_the_weighted_one():
    shift = Quantile(0.3).best_shift(Y, 0 * Y, WEIGHT)
    assert WEIGHT[shift > Y].sum() < 0.3 * WEIGHT.sum() <= WEIGHT[shift >= Y].sum()


@pytest.mark.parametrize(
    ("loss", "y", "score", "expected"),
    [
        (Logistic(), Y > 0.5, SCORE, lambda y, p: 2 * metrics.log_loss(y, p)),
        (Softmax(3), CLASS, SCORES, lambda y, p: 2 * metrics.log_loss(y, p.T)),
        (Tweedie(1.0), CLASS, SCORE, metrics.mean_poisson_deviance),
        (Tweedie(2.0), Y, SCORE, metrics.mean_gamma_deviance),
        (Tweedie(1.3), CLASS, SCORE, lambda y, m: metrics.mean_tweedie_deviance(y, m, power=1.3)),
        (Quantile(0.2), Y, SCORE, lambda y, q: 2 * metrics.mean_pinball_loss(y, q, alpha=0.2)),
    ],
)
def test_deviances_are_scikit_learns(loss, y, score, expected):
    ours = loss.deviance(y.astype(float), score).mean()
    assert ours == pytest.approx(expected(y, loss.inverse_link(score)))


def test_a_classs_margin_has_the_softmaxs_gradient():
    for output in range(3):
        loss, y, offset = Softmax(3).margin(CLASS, 300 * SCORES, output)
        expected = Softmax(3).gradient(CLASS, 300 * SCORES)[output]
        assert_allclose(loss.gradient(y, 300 * SCORES[output] + offset), expected, atol=1e-12)


@pytest.mark.parametrize("loss", [SquaredError(), Quantile(0.2), *SMOOTH[2:]])
def test_a_deviance_is_given_back_in_the_targets_units(loss):
    score = SCORE + np.log(7) if loss.link_name == "log" else 7 * SCORE
    assert_allclose(loss.deviance_unit(7) * loss.deviance(Y, SCORE), loss.deviance(7 * Y, score))


@pytest.mark.parametrize("scale", [1, 10, 300])
def test_classes_that_take_turns_see_each_others_moves(scale):
    loss, scores = Softmax(3), scale * SCORES
    turns = loss.turns(CLASS, scores)
    for output in [0, 1, 2, 1, 0]:
        assert_allclose(turns.margin(output).offset, loss.margin(CLASS, scores, output).offset)
        scores[output] = -scores[output, ::-1]
        turns.move(output, scores[output])
