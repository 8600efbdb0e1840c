"""A map as a few zones."""

import duckdb
import numpy as np
import pandas as pd
import pytest

from prada_fast import InputError, PradaRegressor
from prada_fast.cli import main

NAME = "f(lon, lat)"


@pytest.fixture(scope="module")
def tariff():
    rng, n = np.random.default_rng(0), 8000
    X = pd.DataFrame({"lon": rng.uniform(2, 6, n), "lat": rng.uniform(49, 52, n)})
    X["age"] = rng.integers(18, 80, n)
    town = np.exp(-((X.lon - 4) ** 2) - (X.lat - 51) ** 2)
    model = PradaRegressor(loss="poisson", max_order=2, random_state=0)
    model.fit(X, rng.poisson(np.exp(1 + town + 0.1 * X.lon - X.age / 100)))
    return model, X, model.to_tables(X, zones=10)


def test_ten_zones_replace_the_map_and_keep_its_gain(tariff):
    _, X, tables = tariff
    assert set(tables.frames) == {"f(age)", NAME}
    zones = tables.frames[NAME]
    assert list(zones.zone) == list(range(1, 11))
    assert zones.ratio.is_monotonic_increasing
    assert zones.rows.sum() == len(X)
    assert list(zones.ratio[zones.base]) == [1]
    assert zones.rows[zones.base].item() == zones.rows.max()
    assert tables.accuracy.gain_kept > 0.97


def test_the_rectangles_give_each_row_its_zone(tariff):
    _, X, tables = tariff
    boxes, rows = tables.groups[f"zones of {NAME}"], X[:300].assign(age=40)
    inside = np.ones((len(rows), len(boxes)), bool)
    for name in ("lon", "lat"):
        values = rows[[name]].to_numpy()
        inside &= (boxes[f"{name} from"].to_numpy() <= values) & (
            values < boxes[f"{name} below"].to_numpy()
        )
    assert (inside.sum(axis=1) == 1).all()
    ratios = tables.frames[NAME].ratio.to_numpy()[boxes.zone.to_numpy()[inside.argmax(axis=1)] - 1]
    assert np.ptp(np.log(tables.predict(rows) / ratios)) < 1e-9


@pytest.mark.filterwarnings("ignore")
def test_the_sql_gives_what_the_tables_predict(tariff):
    _, X, tables = tariff
    rows = pd.concat(
        [X[:500], pd.DataFrame({"lon": [np.nan, -50], "lat": [50, np.nan], "age": 30})]
    )
    with duckdb.connect(config={"threads": 1}) as database:
        database.register("given", rows)
        found = database.sql(tables.to_sql("given")).df().prediction
    np.testing.assert_allclose(found, tables.predict(rows), rtol=1e-9)


def test_the_map_shows_the_town(tariff):
    mesh = tariff[2].plot_zones().collections[0]
    centre = mesh.get_coordinates()[:-1, :-1][(mesh.get_array() == 10).filled(False)].mean(axis=0)
    assert centre.tolist() == pytest.approx([4.1, 51], abs=0.2)


def test_the_command_writes_zones_and_their_map_to_a_workbook(tariff, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    tariff[0].save("model.json")
    tariff[1].to_parquet("rows.parquet")
    main(["export", "model.json", "--to=tables", "--data=rows.parquet", "--zones=4"])
    sheets = pd.read_excel("model.xlsx", None, engine="calamine")
    assert set(sheets["Map"].stack().dropna()) == {1, 2, 3, 4}
    assert len(sheets[f"2 {NAME}"]) == 4
    assert set(sheets[f"3 zones of {NAME}"].zone) == {1, 2, 3, 4}


def test_zones_need_a_count_and_a_map(tariff):
    model, X, _ = tariff
    for count in (1, 2.5, True, "10"):
        with pytest.raises(InputError, match="whole number from 2"):
            model.to_tables(X, zones=count)
    with pytest.raises(InputError, match="zones needs a map"):
        PradaRegressor().fit(X[["age"]], X.age).to_tables(X, zones=5)


def test_a_slight_interaction_gets_few_cells():
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.uniform(-1, 1, (5000, 3)), columns=list("abc"))
    y = X.a + X.b + X.c + 0.5 * X.a * X.b * X.c + rng.normal(0, 0.05, len(X))
    tables = PradaRegressor(random_state=0).fit(X, y).to_tables(X)
    assert len(tables.frames["f(a, b, c)"]) <= 150
    assert tables.accuracy.gain_kept > 0.99
