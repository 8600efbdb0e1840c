"""The HTML report: one file, with no script and nothing to fetch."""

import os
from collections.abc import Iterator
from functools import partial
from typing import Any

from prada_fast.interpret.additive import AdditiveModel
from prada_fast.interpret.components import Component, visible_and_tiny
from prada_fast.interpret.evaluation import Evaluation
from prada_fast.interpret.outliers import spelled
from prada_fast.interpret.stability import Stability
from prada_fast.interpret.summary import cancelling_groups
from prada_fast.report import diagnostics, html, measures, words
from prada_fast.report.calibration import draw_calibration
from prada_fast.report.graph import plot_network
from prada_fast.report.overview import PANEL, is_wide, plot_term
from prada_fast.report.surfaces import draw_joint_effect
from prada_fast.text import counted, listed

OPEN_TERMS, MAX_TERMS = 12, 80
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


def _accuracy(model: AdditiveModel, evaluation: Evaluation) -> Iterator[str]:
    yield "<h2>How well it predicts</h2>"
    yield html.table(*measures.measures(model, evaluation))
    yield f'<p class="note">{html.text(words.accuracy(evaluation))}</p>'
    if model.loss.is_least_squares:
        return
    draw = partial(draw_calibration, model=model, evaluation=evaluation)
    parts = [html.figure(draw, words.calibration(model), height=_height(model))]
    if classes := model.encoder.target.classes:
        caption = "Confusion table: rows by their likeliest class."
        table = measures.confusion(classes.labels, evaluation)
        parts.append(html.table(*table, caption, wide=len(classes) > 3))
    elif not model.loss.has_corner:
        parts.append(html.table(*measures.deciles(evaluation)))
    yield html.grid(parts)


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
        return html.figure(draw, caption, is_wide(model, term), _height(model))

    how = _HOW_TO_READ.format(
        "the prediction" if model.loss.is_least_squares else model.score_phrase
    )
    terms, tiny = visible_and_tiny(model.described)
    yield f'<h2>The terms, most important first</h2><p class="note">{html.text(how)}</p>'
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
    yield html.grid([picture(term) for term in terms[:OPEN_TERMS]])
    if rest := terms[OPEN_TERMS:]:
        share = sum(term.importance for term in rest)
        yield (
            f"<details><summary>{counted(len(rest), 'smaller term')}, {share:.1%} in all</summary>"
        )
        yield html.grid([picture(term) for term in terms[OPEN_TERMS:MAX_TERMS]])
        if undrawn := terms[MAX_TERMS:]:
            yield html.table(
                ["Not drawn", "Share"], [(t.name, f"{t.importance:.2%}") for t in undrawn]
            )
        yield "</details>"
    if tiny:
        share, names = sum(term.importance for term in tiny), listed([term.name for term in tiny])
        yield f'<p class="note">{html.text(f"Too small to see, {share:.2%} in all: {names}.")}</p>'


def _joint_effects(model: AdditiveModel) -> Iterator[str]:
    figures = [
        html.figure(partial(draw_joint_effect, model=own, joint=group.joint), _JOINT.format(names))
        for own, group in cancelling_groups(model)
        if group.joint and (names := listed([model.described[term].name for term in group.terms]))
    ]
    if figures:
        yield f"<h2>What is left of the terms that cancel</h2>{html.grid(figures)}"


def _diagnostics(model: AdditiveModel, evaluation: Evaluation | None) -> Iterator[str]:
    figures = []
    outliers = model.encoder.outliers
    if evaluation and (model.loss.is_least_squares or any(own.is_target for own in outliers)):
        draw = partial(diagnostics.draw_residuals, evaluation=evaluation, encoder=model.encoder)
        caption = (
            "Errors should lie evenly about the line. A funnel means "
            "that some rows are harder to predict."
        )
        figures.append(html.figure(draw, caption))
    if len(model.tradeoff()) > 1:
        caption = (
            "What a smaller model would cost. A component is a group of the "
            "network's units that read the same columns."
        )
        figures.append(html.figure(partial(diagnostics.plot_tradeoff, model), caption))
    if model.components:
        caption = (
            "The network: columns on the left, tanh units (circles) "
            "and linear terms (squares) between."
        )
        figures.append(html.figure(partial(plot_network, model), caption, wide=True, height=5))
    yield f"<h2>Errors and size</h2>{html.grid(figures)}"
    if outliers:
        rows = [[str(o.row), o.column, spelled(o.value), spelled(o.taken_as)] for o in outliers]
        yield f"<details><summary>{counted(len(rows), 'odd value')} drawn in</summary>"
        yield html.table(["Row, from 0", "Column", "Value", "Taken as"], rows) + "</details>"


def write_report(
    path: str | os.PathLike[str],
    model: AdditiveModel,
    evaluation: Evaluation | None,
    stability: Stability[Any] | None,
) -> None:
    parts = [
        *(f"<p>{html.text(sentence)}</p>" for sentence in words.overview(model)),
        *(_accuracy(model, evaluation) if evaluation else ()),
        *_joint_effects(model),
        *(_terms(model, stability) if model.components else ()),
        *_diagnostics(model, evaluation),
    ]
    html.write_page(path, f"A model of {model.encoder.target.name}", parts)
