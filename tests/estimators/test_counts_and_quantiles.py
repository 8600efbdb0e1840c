import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn import metrics
from sklearn.utils.estimator_checks import parametrize_with_checks

from prada_fast import PradaRegressor
from tests.support.fits import EXPECTED_FAILURES
from tests.support.targets import estimator, make, miss

X, Y, BEST = make("poisson", 2000)


@parametrize_with_checks(
    [PradaRegressor(8, loss=loss) for loss in ("poisson", "quantile")],
    expected_failed_checks=lambda _: EXPECTED_FAILURES,
)
def test_scikit_learn_checks(estimator, check):
    check(estimator)


@pytest.fixture(scope="module")
def model():
    return estimator("poisson").fit(X, Y)


def test_exposure_multiplies_the_mean_and_is_no_feature(model):
    assert_allclose(model.predict(X.assign(years=3 * X["years"])), 3 * model.predict(X))
    assert not model.predict(X.assign(years=0)).any()
    assert model.predict(X).sum() == pytest.approx(Y.sum(), rel=1e-4)
    assert "years" not in model.summary().partition("importance")[2]
    assert model.contributions(X.drop(columns="years")).equals(model.contributions(X))
    with pytest.raises(ValueError, match="lack the exposure 'years'"):
        model.predict(X.drop(columns="years"))


@pytest.mark.parametrize(("unit", "time"), [(1e-12, 1), (1e20, 3e7)])
def test_units_do_not_matter(model, unit, time):
    rows = X.assign(years=X["years"] * time)
    assert_allclose(
        estimator("poisson").fit(rows, Y * unit).predict(rows) / unit, model.predict(X), 0.03
    )


def test_rates_with_weights_are_like_counts_with_exposure(model):
    rates = PradaRegressor(loss="poisson").fit(
        rows := X.drop(columns="years"), Y / X["years"], X["years"]
    )
    assert_allclose(rates.predict(rows) * X["years"], model.predict(X), 0.1)


def test_the_score_is_the_share_of_deviance_explained():
    for kind, measure in [
        ("poisson", lambda y, p: metrics.d2_tweedie_score(y, p, power=1)),
        ("quantile", lambda y, p: metrics.d2_pinball_score(y, p, alpha=0.9)),
    ]:
        model = PradaRegressor(loss=kind, quantile=0.9).fit(X[:300], Y[:300])
        assert model.score(X, Y) == pytest.approx(measure(Y, model.predict(X)), abs=1e-4)


def test_a_level_without_claims_gets_a_low_finite_rate():
    is_new = X.index < 60
    rows = X.assign(kind=X["kind"].mask(is_new, "new"))
    rates = estimator("poisson").fit(rows, Y.mask(is_new, 0)).predict(rows)[is_new] / BEST[is_new]
    assert 1e-4 < rates.min() < rates.max() < 0.2


def test_overdispersion_buys_no_terms():
    y = np.random.default_rng(0).negative_binomial(0.5, 0.5 / (0.5 + 30 * BEST))
    assert set(estimator("poisson").fit(X, y).term_importances_.index) <= {
        "f(a)",
        "f(b)",
        "f(kind)",
    }


@pytest.mark.parametrize("kind", ["poisson", "gamma", "tweedie", "quantile"])
def test_one_wild_target_changes_little(kind):
    rows, y, best = make(kind, 2000)
    with pytest.warns(UserWarning, match="far beyond all the others"):
        assert miss(estimator(kind).fit(rows, y.mask(y.index == 5, 10**7)), rows, best) < 0.3


@pytest.mark.parametrize("level", [0.1, 0.5, 0.9])
def test_a_quantile_covers_its_share_where_noise_is_low_and_high(level):
    (rows, y, _), (new, y_new, _) = make("quantile", 4000), make("quantile", 20_000, seed=1)
    under = y_new <= PradaRegressor(loss="quantile", quantile=level).fit(rows, y).predict(new)
    assert_allclose(under.groupby(new["b"] > 0).mean(), level, atol=0.025)


def changed(values, value):
    return values.mask(values.index == 7, value)


@pytest.mark.parametrize("streamed", [False, True])
@pytest.mark.parametrize(
    ("settings", "years", "y", "message"),
    [
        ({}, X["years"], changed(Y, -1), "'y' is negative in row 7"),
        (
            {"loss": "gamma"},
            X["years"],
            changed(Y + 1, 0),
            "'y' is zero in row 7.*'tweedie' allows",
        ),
        ({}, X["years"], 0 * Y, "zero in every row"),
        ({}, changed(X["years"], 0), Y, "'years' is zero in row 7"),
        ({}, changed(X["years"], -1), Y, "'years' is negative in row 7"),
        ({}, changed(X["years"], np.nan), Y, "'years' is missing in row 7"),
        ({"exposure": "year"}, X["years"], Y, "did you mean 'years'"),
        ({"categorical": ["years"]}, X["years"], Y, "both categorical and exposure"),
        ({"loss": "squared_error"}, X["years"], Y, "exposure multiplies the mean"),
        ({"loss": "tweedie", "power": 3}, X["years"], Y, "'power'"),
        ({"quantile": 90}, X["years"], Y, "'quantile'"),
    ],
)
def test_bad_input_is_named(settings, years, y, message, streamed):
    rows = X.assign(years=years)
    with pytest.raises(ValueError, match=message):
        estimator("poisson").set_params(**settings).fit(
            *(([rows.assign(y=y)], "y") if streamed else (rows, y))
        )


def test_equal_counts_over_unequal_exposures_have_unequal_rates():
    rows = X.assign(years=np.exp(X["a"]))
    assert_allclose(estimator("poisson").fit(rows, 0 * Y + 1).predict(rows), 1, atol=0.02)


@pytest.mark.parametrize("loss", ["squared_error", "poisson"])
def test_a_weight_that_rounds_to_zero_is_harmless(loss):
    model = PradaRegressor(loss=loss, random_state=0).fit(X, Y, np.where(X.index < 9, 1e-60, 1))
    assert miss(model, X, BEST) < 0.4
