"""`validate` finds what is planted, and little else."""

from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import roc_auc_score

from prada_fast import InputError, load
from prada_fast.interpret.checking.distributions import Distributions
from tests.support import targets
from tests.support.fits import fit
from tests.support.saved import FIXTURES, fixture_rows


def rows(kind, n, seed, shift=0.0, bias=0.0):
    X, rng = targets.features(n, seed), np.random.default_rng([seed, 2])
    X["idle"] += shift
    shop = rng.choice(list("ABCDE"), n)
    score = targets.true_score(X) + bias * (shop == "C")
    if kind == "squared":
        return X, pd.Series(score + rng.normal(size=n), name="y"), shop
    return X, targets.draw(kind, X, score, seed)[0], shop


@cache
def fitted(kind):
    X, y, _ = rows(kind, 2500, 0)
    if kind == "squared":
        return fit(X, y, max_order=1, n_jobs=1)
    return targets.estimator(kind, max_order=1).fit(X, y)


@pytest.mark.parametrize("kind", ["squared", *targets.KINDS])
def test_a_planted_shift_and_a_planted_bias_are_found(kind):
    X, y, shop = rows(kind, 4000, 1, shift=0.3, bias=1.0)
    found = fitted(kind).validate(X.assign(shop=shop), y, by="shop")
    assert list(found.drift.index[found.drift["flagged"]]) == ["idle"]
    marked = found.groups[found.groups["flagged"]]
    assert set(zip(marked["feature"], marked["group"], strict=True)) == {("shop", "C")}
    assert any("shop is C" in sentence for sentence in found.flags)
    X, y, shop = rows(kind, 4000, 2)
    clean = fitted(kind).validate(X, y, by=shop)
    assert clean.flags == []
    assert clean.measures.loc["calibration slope", "estimate"] == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize(("kind", "n"), [("squared", 30_000), ("poisson", 300)])
def test_nine_of_ten_draws_flag_nothing(kind, n):
    alarms = 0
    for seed in range(10, 20):
        X, y, shop = rows(kind, n, seed)
        weight = np.random.default_rng([seed, 3]).lognormal(size=n)
        alarms += bool(fitted(kind).validate(X, y, weight, by=shop).flags)
    assert alarms <= 1


def test_rows_that_share_noise_count_together():
    def clinics(seed):
        rng, clinic = np.random.default_rng(seed), np.repeat(np.arange(60), 30)
        X = pd.DataFrame({"dose": rng.normal(size=1800), "size": rng.normal(size=60)[clinic]})
        y = X["dose"] + rng.normal(size=60)[clinic] + 0.5 * rng.normal(size=1800)
        return X.assign(clinic=clinic + 100 * seed), y

    model = fit(*clinics(0), groups="clinic", max_order=1, n_jobs=1)
    assert sum(bool(model.validate(*clinics(seed)).flags) for seed in range(1, 11)) <= 1
    X, y = clinics(1)
    alone = model.validate(X.drop(columns="clinic"), y)
    assert alone.flags
    assert "lack clinic" in alone.notes[0]


def test_measures_and_their_intervals_match_the_textbook():
    X, y, _ = rows("squared", 2000, 3)
    predicted = fitted("squared").predict(X)
    measures = fitted("squared").validate(X, y).measures
    slope, covariance = np.polyfit(predicted, y, 1, cov=True)
    estimate, low, high = measures.loc["calibration slope"].iloc[:3]
    assert estimate == pytest.approx(slope[0], abs=1e-3)
    assert (high - low) / 3.92 == pytest.approx(covariance[0, 0] ** 0.5, rel=0.1)
    assert measures.loc["R²", "estimate"] == pytest.approx(fitted("squared").score(X, y))
    X, y, _ = rows("binary", 2000, 3)
    weight, model = np.random.default_rng(0).uniform(size=2000), fitted("binary")
    area = roc_auc_score(y, model.decision_function(X), sample_weight=weight)
    assert model.validate(X, y, weight).measures.loc["AUC", "estimate"] == pytest.approx(area)


def test_frequencies_count_as_repeated_rows(tmp_path):
    X, y, _ = rows("poisson", 400, 4)
    fitted("poisson").save(tmp_path / "model.json")
    model = load(tmp_path / "model.json").set_params(weight_type="frequency")
    counts = np.arange(400) % 4 + 1
    repeated = X.index.repeat(counts)
    counted, spelled = model.validate(X, y, counts), model.validate(X.loc[repeated], y[repeated])
    pd.testing.assert_frame_equal(counted.measures, spelled.measures, rtol=1e-4)


def test_a_saved_model_and_a_file_give_the_same(tmp_path):
    X, y, shop = rows("poisson", 1500, 5, shift=0.4, bias=1.0)
    X.loc[:200, "kind"] = "unheard of"
    X = X.assign(shop=np.char.add("<b>$", shop))
    X.assign(y=y).to_csv(tmp_path / "new.csv", index=False)
    fitted("poisson").save(tmp_path / "model.json")
    with pytest.warns(match="not seen"):
        ours = fitted("poisson").validate(X, y, by=["shop"])
    with pytest.warns(match="not seen"):
        theirs = load(tmp_path / "model.json").validate(tmp_path / "new.csv", "y", by="SHOP")
    for name in ("measures", "drift", "groups"):
        pd.testing.assert_frame_equal(getattr(ours, name), getattr(theirs, name), rtol=1e-4)
    assert ours.drift.loc["kind", "outside"] == pytest.approx(201 / 1500)
    ours.report(tmp_path / "page.html", labels={"idle": "Spare"})
    page = (tmp_path / "page.html").read_text()
    assert "Spare has drifted" in page
    assert "&lt;b&gt;$C" in page
    assert "<b>" not in page


def test_an_older_file_says_what_it_cannot_check():
    model = fitted("squared").smaller(10)
    model.model_ = replace(model.model_, distributions=Distributions())
    X, y, _ = rows("squared", 2000, 6)
    found = model.validate(X.assign(a=X["a"] + 0.3), y)
    assert list(found.drift.index[found.drift["flagged"]]) == ["a"]
    assert np.isnan(found.drift.loc["idle", "psi"])
    assert "cannot be checked for idle" in found.notes[-1]
    X, predicted = fixture_rows()
    assert load(FIXTURES / "format-1.json").validate(X, predicted).drift["psi"].notna().any()


@pytest.mark.parametrize(
    ("by", "message"), [("shoq", "no column 'shoq'"), (np.zeros(3), "by has 3"), (2, "not 2")]
)
def test_a_bad_by_is_refused(by, message):
    X, y, _ = rows("squared", 50, 1)
    with pytest.raises(InputError, match=message):
        fitted("squared").validate(X, y, by=by)
