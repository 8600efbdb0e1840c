"""The HTML report: one file, with no script and nothing to fetch."""

import io
import os
import re
import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from html import escape
from typing import Any

import matplotlib as mpl
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from prada_fast.files import replacing
from prada_fast.interpret.additive import AdditiveModel
from prada_fast.interpret.components import Component, visible_and_tiny
from prada_fast.interpret.evaluation import Evaluation
from prada_fast.interpret.outliers import spelled
from prada_fast.interpret.stability import Stability
from prada_fast.interpret.summary import cancelling_groups
from prada_fast.report import diagnostics, measures, style, words
from prada_fast.report.calibration import draw_calibration
from prada_fast.report.graph import plot_network
from prada_fast.report.overview import PANEL, is_wide, plot_term
from prada_fast.report.surfaces import draw_joint_effect
from prada_fast.text import counted, listed, printable
from prada_fast.version import __version__

OPEN_TERMS, MAX_TERMS = 12, 80
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1d2329; max-width: 62rem; margin: 2rem auto;
       padding: 0 1rem; overflow-wrap: anywhere }
h1 { line-height: 1.2 } h2 { margin-top: 2.2rem; border-bottom: 1px solid #d9dce0 }
table { border-collapse: collapse } td, th { padding: .2rem 1.4rem .2rem 0; text-align: right }
td:first-child, th:first-child { text-align: left } th { border-bottom: 1px solid #d9dce0 }
.grid { display: grid; grid-template-columns: 1fr 1fr; gap: 1.6rem 2rem; align-items: start;
        grid-auto-flow: dense }
.grid table { overflow-wrap: break-word } figure { overflow-x: auto }
figure { margin: 0; break-inside: avoid } .wide { grid-column: 1 / -1 }
svg { width: 100%; height: auto } figcaption, .note { font-size: .9rem; color: #4a545e }
summary { margin: 1.5rem 0 1rem; cursor: pointer; color: #1f5c99 }
@media (max-width: 44rem) { .grid { grid-template-columns: 1fr } }
"""
_POLICY = "default-src 'none'; style-src 'unsafe-inline'; img-src data:"
_HOW_TO_READ = (
    "Each picture shows what one term adds to {}, "
    "and its percentage is the term's share "
    "of the variation. Grey bars under a curve show where the "
    "rows lie; where they are low, the curve "
    "rests on little. In a heat map red adds, blue subtracts, and grey has no rows. These are "
    "patterns in the data, and need not be causes."
)
_JOINT = (
    "The sum of {}, averaged over the training rows in each cell. Their percentages count only "
    "this sum."
)


def _text(text: str) -> str:
    return escape(printable(text))


def _figure(
    draw: Callable[[Axes], object], caption: str, wide: bool = False, height: float = PANEL[1]
) -> str:
    figure = Figure((PANEL[0] * (2.35 if wide else 1.13), height), layout="constrained")
    drawing = io.StringIO()
    # Text stays text in the SVG, so the browser's fonts draw the letters that ours lack.
    with (
        mpl.rc_context({"svg.fonttype": "none", "svg.hashsalt": "prada_fast"}),
        warnings.catch_warnings(),
    ):
        warnings.filterwarnings("ignore", "Glyph .* missing")
        draw(style.axis_or_new(figure.add_subplot()))
        metadata = dict.fromkeys(["Date", "Creator", "Format", "Type"])
        figure.savefig(drawing, format="svg", dpi=110, metadata=metadata)
    svg = re.sub(r"(?s)^.*?<svg", '<svg role="img"', drawing.getvalue(), count=1)
    return (
        f'<figure class="{"wide" * wide}">{svg}<figcaption>{_text(caption)}</figcaption></figure>'
    )


def _table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    def line(tag: str, cells: Sequence[str]) -> str:
        return "<tr>" + "".join(f"<{tag}>{_text(cell)}</{tag}>" for cell in cells) + "</tr>"

    return f"<table>{line('th', header)}{''.join(line('td', row) for row in rows)}</table>"


def _grid(figures: Sequence[str]) -> str:
    return f'<div class="grid">{"".join(figures)}</div>'


def _accuracy(model: AdditiveModel, evaluation: Evaluation) -> Iterator[str]:
    yield "<h2>How well it predicts</h2>"
    yield _table(*measures.measures(model, evaluation))
    yield f'<p class="note">{_text(words.accuracy(evaluation))}</p>'
    if model.loss.is_least_squares:
        return
    draw = partial(draw_calibration, model=model, evaluation=evaluation)
    parts = [_figure(draw, words.calibration(model), height=_height(model))]
    if classes := model.encoder.target.classes:
        table = _table(*measures.confusion(classes.labels, evaluation))
        wide, caption = (
            "wide" * (len(classes) > 3),
            "Confusion table: rows by their likeliest class.",
        )
        parts.append(f'<figure class="{wide}">{table}<figcaption>{caption}</figcaption></figure>')
    elif not model.loss.has_corner:
        parts.append(_table(*measures.deciles(evaluation)))
    yield _grid(parts)


def _height(model: AdditiveModel) -> float:
    """Leave room for a legend of the classes."""
    return PANEL[1] + model.has_many_classes * (0.3 + 0.05 * min(len(model.all_terms), 60))


def _terms(model: AdditiveModel, stability: Stability[Any] | None) -> Iterator[str]:
    presence = {} if stability is None else stability.table["presence"].to_dict()

    def picture(term: Component) -> str:
        caption = words.sentence(model, term)
        if term.name in presence:
            caption += f" Found in {presence[term.name]:.0%} of the refits."
        draw = partial(plot_term, model, term, stability=stability)
        return _figure(draw, caption, is_wide(model, term), _height(model))

    how = _HOW_TO_READ.format(
        "the prediction" if model.loss.is_least_squares else model.score_phrase
    )
    terms, tiny = visible_and_tiny(model.described)
    yield f'<h2>The terms, most important first</h2><p class="note">{_text(how)}</p>'
    if stability is not None:
        yield (
            '<p class="note">Bands show how far other rows would move a curve (95%, point by '
            f"point, from {len(stability.refits)} refits to parts of the data).</p>"
        )
    elif model.standard_errors is not None:
        yield (
            '<p class="note">Bands show how far other rows would move a curve (95%, point by '
            "point). They take the choice of terms as given.</p>"
        )
    yield _grid([picture(term) for term in terms[:OPEN_TERMS]])
    if rest := terms[OPEN_TERMS:]:
        share = sum(term.importance for term in rest)
        yield (
            f"<details><summary>{counted(len(rest), 'smaller term')}, {share:.1%} in all</summary>"
        )
        yield _grid([picture(term) for term in terms[OPEN_TERMS:MAX_TERMS]])
        if undrawn := terms[MAX_TERMS:]:
            yield _table(["Not drawn", "Share"], [(t.name, f"{t.importance:.2%}") for t in undrawn])
        yield "</details>"
    if tiny:
        share, names = sum(term.importance for term in tiny), listed([term.name for term in tiny])
        yield f'<p class="note">{_text(f"Too small to see, {share:.2%} in all: {names}.")}</p>'


def _joint_effects(model: AdditiveModel) -> Iterator[str]:
    figures = [
        _figure(partial(draw_joint_effect, model=own, joint=group.joint), _JOINT.format(names))
        for own, group in cancelling_groups(model)
        if group.joint and (names := listed([model.described[term].name for term in group.terms]))
    ]
    if figures:
        yield f"<h2>What is left of the terms that cancel</h2>{_grid(figures)}"


def _diagnostics(model: AdditiveModel, evaluation: Evaluation | None) -> Iterator[str]:
    figures = []
    outliers = model.encoder.outliers
    if evaluation and (model.loss.is_least_squares or any(own.is_target for own in outliers)):
        draw = partial(diagnostics.draw_residuals, evaluation=evaluation, encoder=model.encoder)
        caption = (
            "Errors should lie evenly about the line. A funnel means "
            "that some rows are harder to predict."
        )
        figures.append(_figure(draw, caption))
    if len(model.tradeoff()) > 1:
        caption = (
            "What a smaller model would cost. A component is a group of the "
            "network's units that read the same columns."
        )
        figures.append(_figure(partial(diagnostics.plot_tradeoff, model), caption))
    if model.components:
        caption = (
            "The network: columns on the left, tanh units (circles) "
            "and linear terms (squares) between."
        )
        figures.append(_figure(partial(plot_network, model), caption, wide=True, height=5))
    yield f"<h2>Errors and size</h2>{_grid(figures)}"
    if outliers:
        rows = [[str(o.row), o.column, spelled(o.value), spelled(o.taken_as)] for o in outliers]
        yield f"<details><summary>{counted(len(rows), 'odd value')} drawn in</summary>"
        yield _table(["Row, from 0", "Column", "Value", "Taken as"], rows) + "</details>"


def write_report(
    path: str | os.PathLike[str],
    model: AdditiveModel,
    evaluation: Evaluation | None,
    stability: Stability[Any] | None,
) -> None:
    title = _text(f"A model of {model.encoder.target.name}")
    parts = [
        '<!doctype html><html lang="en"><head><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
        f"<title>{title}</title><style>{_STYLE}</style></head><body><h1>{title}</h1>",
        *(f"<p>{_text(sentence)}</p>" for sentence in words.overview(model)),
        *(_accuracy(model, evaluation) if evaluation else ()),
        *_joint_effects(model),
        *(_terms(model, stability) if model.components else ()),
        *_diagnostics(model, evaluation),
        f'<p class="note">Made with prada_fast {__version__}.</p></body></html>',
    ]
    with replacing(path) as file:
        file.write("\n".join(parts))
