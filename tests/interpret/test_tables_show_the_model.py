"""What `term_table` gives at a training row's values is what `contributions` gives."""

import numpy as np
import pandas as pd
import pytest

from prada_fast import PradaClassifier, load, report
from tests.support.fits import fit

ROWS = 2500


def awkward(seed):
    rng = np.random.default_rng(seed)
    spike, code = rng.choice([0.0, 250.5]), rng.choice([-999.0, 999_999.0])
    balance = np.where(rng.random(ROWS) < 0.15, spike, rng.normal(300, 900, ROWS))
    years = np.where(rng.random(ROWS) < 0.25, code, rng.uniform(0, 10, ROWS))
    years[rng.random(ROWS) < 0.15] = np.nan
    age = np.floor(rng.exponential(12, ROWS))
    X = pd.DataFrame({"balance": balance, "years": years, "age": age})
    slope = np.select([np.isnan(years), years == code], [2, -2], np.sin(years))
    y = np.where(balance == spike, 2, balance / 1800) + slope * (0.5 + np.tanh(age / 8 - 1))
    y += (balance == spike) * np.tanh(age / 8 - 1) * 2
    return X, y + rng.normal(0, 0.3, ROWS), spike, code


@pytest.fixture(scope="module", params=[0, 1, 2])
def case(request, tmp_path_factory):
    X, y, spike, code = awkward(request.param)
    model = PradaClassifier(random_state=0).fit(X, y > 0.5) if request.param == 2 else fit(X, y)
    model.save(path := tmp_path_factory.mktemp("tables") / "model.json")
    return model, load(path), X, {"balance": [spike], "years": [code, np.nan], "age": [0.0]}


def test_every_table_has_the_common_missing_and_extreme_rows(case):
    model, loaded, X, special = case
    assert any(len(term.features) > 1 for term in model.components_)
    for name in model.term_importances_.index:
        table = model.term_table(name)
        pd.testing.assert_frame_equal(loaded.term_table(name), table)
        names = [column for column in table if column in X]
        for column in names[:2]:
            real = X[column][~X[column].isin(special["years"])]
            wanted = pd.Series([*special[column], real.min(), real.max()])
            assert wanted.isin(table[column]).all()
        rows = X.iloc[np.zeros(len(table), int)].reset_index(drop=True).assign(**table[names])
        np.testing.assert_allclose(model.contributions(rows)[name], table.effect, atol=1e-3)
        if len(names) == 2:
            met = X[names].merge(table)
            assert len(met)
            assert met.has_data.all()


def test_a_line_through_a_curves_points_gives_every_row_its_effect(case):
    model, _, X, _ = case
    for name in X:
        table, rows = model.term_table(name).dropna(subset=name), X.dropna(subset=name)
        used = model.contributions(rows)[f"f({name})"]
        drawn = np.interp(rows[name], table[name], table.effect)
        assert np.abs(drawn - used).max() < 0.02 * np.ptp(used)
    assert not (model.term_table("age").age % 1).any()
    assert model.term_table("balance").balance.between(*X.balance.quantile([0.1, 0.9])).mean() > 0.6


def test_a_code_leaves_the_axis_to_the_real_values(case):
    model = case[0]
    assert np.ptp(report.plot_term(model, "years").get_xlim()) < 15
    assert np.ptp(report.plot_term(model, ["years", "age"]).dataLim.get_points()) < 200


def test_a_triple_has_every_level_and_the_profile_has_the_sites(tmp_path):
    rng = np.random.default_rng(0)
    places = rng.uniform(-1, 1, (150, 2))
    east, north = places[rng.integers(150, size=4000)].T
    day = rng.integers(7, size=4000)
    X = pd.DataFrame({"east": east, "north": north, "day": np.array(list("abcdefg"))[day]})
    model = fit(X, 4 * east * north * (day % 2 - 0.5) + rng.normal(0, 0.2, 4000))
    model.save(tmp_path / "model.json")
    model = load(tmp_path / "model.json")
    assert set(model.term_table(list(X)).day) == set("abcdefg")
    np.testing.assert_array_equal(model.model_.profile.sites[0, 1], np.unique(places, axis=0))
    report.plot_term(model, list(X))


def test_an_interaction_can_give_every_level():
    rng = np.random.default_rng(0)
    shop, price = rng.integers(40, size=3000), rng.normal(size=3000)
    X = pd.DataFrame({"shop": [f"s{i}" for i in shop], "price": price})
    model = fit(X, rng.normal(size=40)[shop] * (1 + price) + rng.normal(0, 0.3, 3000))
    table = model.term_table(["shop", "price"], all_levels=True)
    assert set(table.shop) == set(X.shop)
    assert (table.low < table.high).all()
    used = model.contributions(table[list(X)])["f(shop, price)"]
    np.testing.assert_allclose(used, table.effect, atol=1e-3)
