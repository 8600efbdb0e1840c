"""How columns and levels are matched, encoded, questioned and refused."""

import warnings

import numpy as np
import pandas as pd
import pytest

from prada_fast import PradaRegressor
from prada_fast.data.features import encoder
from tests.support.cases import quick_paper
from tests.support.fits import fit, terms
from tests.support.tables import curve_line_and_code

X, Y = curve_line_and_code(np.random.default_rng(0))


@pytest.fixture(scope="module")
def model():
    return fit(X, Y, categorical=["code"])


def test_a_constant_column_is_never_selected():
    model = fit(X.assign(same=14.62), Y)
    assert "same" not in "".join(terms(model))
    assert np.array_equal(model.predict(X.assign(same=99.0)), model.predict(X.assign(same=14.62)))


@pytest.mark.parametrize(("shift", "factor"), [(1.7e9, 1), (0, 1e20), (0, 1e-20), (0, 1e150)])
@pytest.mark.parametrize("changed", ["column", "target"])
def test_offsets_and_scales_do_not_matter(model, changed, shift, factor):
    rows = X.assign(a=X["a"] * factor + shift) if changed == "column" else X
    target = Y * factor + shift if changed == "target" else Y
    other = fit(rows, target, categorical=["code"])
    assert terms(other) == terms(model) == {"a", "b", "code"}
    assert other.score(rows, target) == pytest.approx(model.score(X, Y), abs=1e-3)


def test_columns_match_by_name(model):
    shuffled = X[["code", "idle", "b", "a"]].assign(extra="x").rename(columns={"a": " A "})
    assert np.array_equal(model.predict(shuffled), model.predict(X))
    with pytest.raises(ValueError, match=r"lack columns.*'b'"):
        model.predict(X.drop(columns="b"))
    with pytest.raises(ValueError, match="more than one column named 'a'"):
        model.predict(pd.concat([X, X["a"]], axis=1))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "kind", [float, np.float32, str, "Int64", pd.CategoricalDtype([3, 9, 2, 1])]
)
def test_levels_match_by_label(model, kind):
    assert np.array_equal(model.predict(X.astype({"code": kind})), model.predict(X))


def test_composed_and_decomposed_accents_are_one_level():
    model = fit(X.assign(code=X["code"].map({1: "e", 2: "\u00e9", 3: "x"})), Y)
    assert np.array_equal(
        model.predict(X.assign(code="e\u0301")), model.predict(X.assign(code="\u00e9"))
    )


def test_an_unseen_level_is_neutral_with_one_warning(model):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        parts = model.contributions([X.assign(code=7), X.assign(code=8)])
    assert ["'code'" in str(warning.message) for warning in caught] == [True]
    assert parts["f(code)"].abs().max() < 1e-6


def test_the_fast_and_the_general_encoding_agree_to_the_bit(model):
    rows = pd.concat([X.assign(a=3 * X["a"])] * 99, ignore_index=True)
    with pytest.warns(UserWarning, match="'b' has missing values"):
        general = model.predict(rows.assign(b=rows["b"].where(rows.index > 0)))
    assert np.array_equal(general[1:], model.predict(rows)[1:])


def test_one_row_predicts_as_in_a_batch(model):
    assert [model.predict(X[i : i + 1])[0] for i in range(20)] == model.predict(X)[:20].tolist()


@pytest.mark.parametrize(
    ("rows", "target", "weight", "message"),
    [
        (X, Y, np.zeros(1000), "every sample weight is zero"),
        (X, Y, np.where(X.index == 5, -1, 1), "negative or missing in row 5"),
        (X, Y, np.where(X.index == 5, np.inf, 1), "infinity"),
        (
            X.assign(b=np.where(X.index == 7, np.inf, 0)),
            Y,
            None,
            "'b' contains infinity, first in row 7",
        ),
        (X, Y.where(X.index != 7, np.inf), None, "infinity"),
        (X, Y.where(X.index != 7), None, "missing"),
        (X, np.where(Y > 0, "high", "low"), None, "must hold numbers, but has '(high|low)'"),
        (X.assign(b=X["b"].astype(str).where(X.index != 9, "?")), Y, None, r"'b' .* '\?' in row 9"),
    ],
    ids=range(8),
)
def test_bad_data_are_named(rows, target, weight, message):
    with pytest.raises(ValueError, match=message):
        PradaRegressor().fit(rows, target, weight)


@pytest.mark.parametrize(
    "column", [np.arange(1000), [f"k{i}" for i in range(1000)]], ids=["number", "text"]
)
def test_row_numbers_and_identifiers_draw_a_warning(column):
    with pytest.warns(UserWarning, match="'key' looks like (a row number|an identifier)"):
        assert "key" not in terms(fit(X.assign(key=column), Y))


def test_numbers_as_text_and_the_target_in_x_draw_a_warning():
    with pytest.warns(UserWarning, match="'b' is text that looks like numbers"):
        quick_paper().fit(X.assign(b=X["b"].round(1).astype(str)), Y)
    with pytest.warns(UserWarning, match="holds the target 'b' itself"):
        quick_paper().fit(X, X["b"])


def test_made_up_column_labels_still_identify_columns():
    frame = pd.DataFrame(X.to_numpy())
    model = quick_paper().fit(frame, Y)
    assert np.array_equal(model.predict(frame[[3, 1, 0, 2]]), model.predict(frame))


def test_any_array_layout_works_and_is_left_alone():
    whole = np.round(10 * X.to_numpy()[:300])
    expected = quick_paper().fit(whole, Y[:300]).predict(whole)
    strided = np.repeat(np.repeat(whole, 2, 0), 2, 1)[::2, ::2]
    for array in (
        np.asfortranarray(whole, np.float32),
        strided,
        whole.astype(np.int16),
        whole.astype(">f8"),
    ):
        array.flags.writeable = False
        assert np.array_equal(quick_paper().fit(array, Y[:300]).predict(array), expected)
        assert np.array_equal(array, whole)


def test_prediction_in_blocks_is_the_same_and_names_the_true_row(monkeypatch):
    x = X.to_numpy()[:, :3].copy()
    model = quick_paper(n_jobs=1).fit(x, Y)
    x[700, 1] = np.nan
    with pytest.warns(UserWarning, match="median"):
        whole = model.predict(x)
    monkeypatch.setattr(encoder, "BLOCK_CELLS", 300)
    assert np.array_equal(model.predict(x[:650]), whole[:650])
    with pytest.warns(UserWarning, match="median"):
        assert np.array_equal(model.predict(x), whole)
    x[700, 1] = np.inf
    with pytest.raises(ValueError, match="row 700"):
        model.predict(x)
