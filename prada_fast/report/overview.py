"""Draws any term in the way that suits it, and many terms on one figure."""

from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from prada_fast.interpret import grids
from prada_fast.interpret.additive import AdditiveModel, ModelLike, as_model
from prada_fast.interpret.components import by_importance
from prada_fast.interpret.stability import Stability
from prada_fast.report import style
from prada_fast.report.curves import draw_effect
from prada_fast.report.surfaces import draw_interaction
from prada_fast.training.checks import at_least, check_parameter

PANEL = 4.4, 3.2  # inches; slices take two panels


def plot_term(
    model: ModelLike,
    term: grids.TermKey,
    ax: Axes | None = None,
    *,
    purify: bool = True,
    stability: Stability[Any] | None = None,
) -> Axes:
    """Draw a curve over the data's density, a category as points, a pair as a heat map, or three
    features as slices. Grey cells hold no training rows. `stability` adds bands to main effects."""
    model = as_model(model)
    described = model.described[grids.find_term(model, term, purify)]
    ax = style.axis_or_new(ax, (PANEL[0] * (1.15 if len(described.features) < 3 else 2), PANEL[1]))
    if len(described.features) > 1:
        draw_interaction(ax, model, grids.term_table(model, term, purify))
    elif stability is not None and purify:
        if stability.model.model_.terms is not model.terms:
            raise ValueError("these bands belong to another model; draw stability.model")
        draw_effect(ax, model, stability.bands(described.features[0]))
    else:
        draw_effect(ax, model, grids.term_table(model, term, purify))
    remark = f"  {described.importance:.1%}" + ", partly cancelled" * bool(described.cancels_with)
    style.label(ax, title=described.name + remark * purify)
    return ax


def plot_terms(model: AdditiveModel, most: int, stability: Stability[Any] | None) -> Figure:
    from matplotlib import pyplot

    check_parameter("plot", "most", most, at_least(1))
    terms = by_importance(model.described)[:most]
    widths = [1 + (len(term.features) > 2) for term in terms]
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
        plot_term(model, term, figure.add_subplot(grid[spot]), stability=stability)
    if not terms:
        figure.text(0.5, 0.5, f"The model is the constant {model.intercept:.6g}.", ha="center")
    return figure
