"""Draws any term in the way that suits it, and many terms on one figure."""

from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from prada_fast.errors import InputError
from prada_fast.interpret import tables
from prada_fast.interpret.additive import AdditiveModel, ModelLike, as_model
from prada_fast.interpret.components import Component, by_importance
from prada_fast.interpret.stability import Stability
from prada_fast.report import style
from prada_fast.report.curves import draw_effect, one_output
from prada_fast.report.names import Labels, Names
from prada_fast.report.surfaces import draw_interaction, draw_pair_by_class
from prada_fast.report.words import constant_text
from prada_fast.training.checks import at_least, check_parameter

PANEL = 4.4, 3.2  # inches; slices take two panels


def is_wide(model: AdditiveModel, term: Component) -> bool:
    return len(term.parts) + model.has_many_classes > 2


def plot_term(
    model: ModelLike,
    term: tables.TermKey,
    ax: Axes | None = None,
    *,
    purify: bool = True,
    stability: Stability[Any] | None = None,
    for_class: object = None,
    labels: Labels = None,
) -> Axes:
    """Draw a curve over the data's density, a category as points, a pair as a heat map, or three
    features as slices. Grey cells hold no training rows. A main effect has its 95% band, which
    is that of the refits if `stability` is given. A date's column draws the sum of its parts, and
    with other features the largest such interaction.

    Of more than two classes, `for_class` picks one. By default a main effect shows them all, a pair
    the four in which it is largest, and three features that one class.

    Parameters
    ----------
    term, purify
        As for `term_table`.
    labels : dict or None
        From a column, or the target, to what to call it.
    """
    whole = as_model(model)
    model = whole if for_class is None else whole.for_class(for_class)
    found = tables.find_terms(model, term, purify)
    if len(found.names) > 1:  # along real dates, a season would be drawn as stripes
        term = model.described[found.places[0]]
        found = tables.find_terms(model, term, purify)
    summed, width = [model.described[place] for place in found.places], len(found.names)
    ax = style.axis_or_new(
        ax, (PANEL[0] * (2 if width > 1 and is_wide(model, summed[0]) else 1.15), PANEL[1])
    )
    if width == 2 and model.has_many_classes:
        draw_pair_by_class(ax, model, term, purify)
    elif width > 1:
        own = one_output(model, term, None)
        draw_interaction(ax, own, tables.term_table(own, term, purify))
    elif stability is not None and purify:
        if stability.model.model_.structure is not whole.structure:
            raise InputError("these bands belong to another model; draw stability.model")
        draw_effect(ax, model, [stability.bands_of(own, found.names[0]) for own in model.by_output])
    else:
        draw_effect(ax, model, [tables.banded_table(own, term, purify) for own in model.by_output])
    remark = f"  {sum(own.importance for own in summed):.1%}"
    remark += ", partly cancelled" * any(own.cancels_with for own in summed)
    names = Names(model, labels)
    name = names.term(summed[0].parts if len(summed) == 1 else found.names)
    name += ", all its parts" * (len(summed) > 1)
    for own in (ax, *ax.child_axes):
        for text in (own.xaxis.label, own.yaxis.label):
            text.set_text(names(text.get_text()))
    style.label(ax, title=name + remark * purify)
    return ax


def plot_terms(
    model: AdditiveModel, most: int, stability: Stability[Any] | None, labels: Labels = None
) -> Figure:
    from matplotlib import pyplot

    check_parameter("plot", "most", most, at_least(1))
    terms = by_importance(model.described)[:most]
    widths = [1 + is_wide(model, term) for term in terms]
    columns = max(sum(widths), 1) if sum(widths) <= 3 else 2 if sum(widths) == 4 else 3
    free: list[int] = []  # in each row
    spots = []
    for width in widths:
        row = next((i for i, room in enumerate(free) if room >= width), len(free))
        free += [columns] * (row == len(free))
        spots.append((row, slice(columns - free[row], columns - free[row] + width)))
        free[row] -= width
    size = PANEL[0] * columns, PANEL[1] * max(len(free), 1)
    figure = pyplot.figure(figsize=size, layout="constrained")
    grid = figure.add_gridspec(max(len(free), 1), columns)
    for term, spot in zip(terms, spots, strict=True):
        plot_term(model, term, figure.add_subplot(grid[spot]), stability=stability, labels=labels)
    if not terms:
        figure.text(0.5, 0.5, f"The model is {constant_text(model)}.", ha="center")
    return figure
