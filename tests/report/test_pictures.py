import re
import subprocess
from html import unescape

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

from prada_fast import PradaRegressor, load, report, select_lambda, stability
from tests.support.cases import quick_paper
from tests.support.fits import fit
from tests.support.remote import need_programs
from tests.support.saved import FIXTURES, fixture_rows

SCRIPT = "<script>document.title='ran'</script>"
NAMES, LEVELS = [SCRIPT, "$x_{", "größe $\\oops$", "温度"], ["</svg><b>", "$a$ & é", "東京"]
pytestmark = pytest.mark.filterwarnings("ignore:Glyph")


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.uniform(-1, 1, (2000, 4)), columns=NAMES).assign(
        _kind=rng.choice(LEVELS, 2000)
    )
    a, b, c, d = (X[name] for name in NAMES)
    y = np.sin(3 * a) + np.tanh(3 * (a + b)) + np.tanh(2 * (b + c + d)) + (X["_kind"] == "東京")
    return X, (y + rng.normal(0, 0.1, 2000)).rename("<i>$y")


@pytest.fixture(scope="module")
def study(data):
    return stability(*data, fit(*data), n_resamples=2, random_state=0)


def test_every_picture_draws_on_the_axis_that_it_is_given(data, study):
    model, selection = study.model, select_lambda(*data, quick_paper(), lams=[0.1, 1], n_splits=2)
    pictures = [
        *(
            lambda ax, t=term: report.plot_term(model, t, ax, stability=study)
            for term in model.term_importances_.index
        ),
        *(
            lambda ax, f=f: f(model, ax)
            for f in (
                report.plot_network,
                report.plot_importances,
                report.plot_tradeoff,
                report.plot_history,
                report.plot_residuals,
            )
        ),
        lambda ax: report.plot_units(model, SCRIPT, ax),
        lambda ax: report.plot_marginal(model, "温度", data[0], ax),
        selection.plot,
    ]
    assert {len(c.features) for c in model.components_} == {1, 2, 3}
    for draw in pictures:
        figure, ax = pyplot.subplots()
        assert draw(ax) is ax
        assert ax.has_data() or ax.child_axes
        figure.canvas.draw()  # a name taken for math would raise here


def test_a_curve_shows_its_table(study):
    curve = report.plot_term(study.model, SCRIPT).lines[-1].get_xydata()
    np.testing.assert_array_equal(curve, study.model.term_table(SCRIPT)[[SCRIPT, "effect"]])


def test_every_kind_of_feature_can_be_drawn():
    model = load(FIXTURES / "format-1.json")
    figure = model.plot(most=99)
    figure.canvas.draw()
    assert len(figure.axes) == len(model.term_importances_)
    for name in ("when", "shop", "colour", "visits"):
        assert report.plot_marginal(model, name, fixture_rows()[0]).has_data()


def test_the_report_in_a_browser(data, study, tmp_path):
    need_programs("chromium")
    page = tmp_path / "report.html"
    study.model.report(page, *data, stability=study)
    assert not re.search(r"""(href|src)=["'](?!#|data:)""", page.read_text())
    flags = [
        "--headless",
        "--no-sandbox",
        "--disable-background-networking",
        f"--user-data-dir={tmp_path}",
    ]
    dom = subprocess.run(
        ["chromium", *flags, "--dump-dom", page.as_uri()],
        capture_output=True,
        text=True,
        check=True,
        timeout=120,
    ).stdout
    assert "<title>A model of &lt;i&gt;$y</title>" in dom
    assert not re.search("<(script|b|i)>", dom)
    assert dom.count("<svg") > len(study.model.term_importances_)
    drawn = [unescape(text) for text in re.findall(r"<text[^>]*>([^<]*)</text>", dom)]
    assert [name for name in NAMES + LEVELS if name not in "".join(drawn)] == []  # some are wrapped
    assert "A linear model" in dom


def test_years_have_no_commas_and_an_even_density():
    years = np.tile(np.arange(1961, 2006), 10)
    model = fit(pd.DataFrame({"year": years}), years / 10)
    assert report.plot_term(model, "year").xaxis.get_major_formatter()(1990) == "1990"
    assert np.ptp(model.model_.profile.axes[0].shares[:-1]) == 0


def test_the_point_marked_missing_is_the_effect_of_a_missing_value():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"x": np.where(rng.random(500) < 0.2, np.nan, rng.uniform(-1, 1, 500))})
    model = fit(X, X["x"].fillna(-3) + rng.normal(0, 0.1, 500))
    ax = report.plot_term(model, "x")
    ((x, drawn),) = ax.collections[-1].get_offsets()
    assert {t.get_text(): t.get_position()[0] for t in ax.get_xticklabels()}["missing"] == x
    effect = model.contributions(X[X["x"].isna()]).iloc[0, 0]
    assert drawn == pytest.approx(effect, abs=1e-4)


def test_a_straight_line_is_drawn_on_a_straight_axis():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"income": rng.standard_t(3, 2000)})
    model = PradaRegressor(terms={"income": "linear"}).fit(X, X.income + rng.normal(size=len(X)))
    assert report.plot_term(model, "income").get_xscale() == "linear"
    model = PradaRegressor().fit(X, np.tanh(X.income) + rng.normal(0, 0.1, len(X)))
    assert "ends squeezed" in report.plot_term(model, "income").get_xlabel()
