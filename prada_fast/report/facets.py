"""A row of small pictures within one axis, and a colour bar beside them."""

import math
from collections.abc import Sequence
from typing import Any

from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.transforms import Bbox

from prada_fast.report import style
from prada_fast.report.effect_scale import EffectScale
from prada_fast.report.names import Names

MAX_FACETS, IN_A_ROW = 8, 4
GAP, HEADING, BAR = 0.2, 0.24, 0.11  # inches


def shape(count: int, in_a_row: int = IN_A_ROW) -> tuple[int, int]:
    rows = math.ceil(count / in_a_row)
    return rows, math.ceil(count / rows)


def height(count: int) -> float:
    return style.PANEL[1] + 1.7 * (shape(count)[0] - 1)


def split(ax: Axes, titles: Sequence[str], in_a_row: int = IN_A_ROW) -> list[Axes]:
    """Without titles, the axis is its own one facet."""
    if not titles:
        return [ax]
    ax.set_axis_off()
    rows, columns = shape(len(titles), in_a_row)

    def box(number: int) -> Bbox:
        (row, column), dpi, outer = divmod(number, columns), ax.figure.dpi, ax.bbox
        wide, high = (outer.width + GAP * dpi) / columns, outer.height / rows
        size = max(wide - GAP * dpi, 1), max(high - HEADING * dpi, 1)
        own = Bbox.from_bounds(outer.x0 + column * wide, outer.y1 - (row + 1) * high, *size)
        return own.transformed(ax.figure.transSubfigure.inverted())

    facets = []
    for number, title in enumerate(titles):
        facets.append(facet := style.axis_or_new(ax.inset_axes((0, 0, 1, 1))))
        facet.set_axes_locator(lambda *_, number=number: box(number))
        text = style.wrapped(title, 96 // max(columns, 2), 1)
        facet.set_title(text, fontsize=8.5, pad=3, y=1, **style.as_text())
    return facets


def label_outer(facets: Sequence[Axes], in_a_row: int = IN_A_ROW) -> None:
    columns = shape(len(facets), in_a_row)[1]
    for number, facet in enumerate(facets):
        if number % columns:
            facet.tick_params(labelleft=False)
        if number:
            facet.set_ylabel("")
        if number < len(facets) - columns:
            facet.tick_params(labelbottom=False)
            facet.set_xlabel("")
        elif len(facets) > 1:
            text = style.wrapped(facet.get_xlabel().replace("\n", " "), 88 // columns, 4)
            facet.xaxis.label.set(text=text, fontsize=8.5)


def colours(scale: EffectScale) -> dict[str, Any]:
    return {"cmap": "RdBu_r", "norm": Normalize(-scale.reach, scale.reach)}


def colour_bar(ax: Axes, scale: EffectScale, names: Names) -> None:
    def box(*_: object) -> Bbox:
        outer, dpi = ax.bbox, ax.figure.dpi
        own = Bbox.from_bounds(outer.x1 + BAR * dpi, outer.y0, BAR * dpi, outer.height)
        return own.transformed(ax.figure.transSubfigure.inverted())

    strip = ax.inset_axes((1, 0, 0.04, 1))
    strip.set_axes_locator(box)
    bar = ax.figure.colorbar(ScalarMappable(**colours(scale)), cax=strip, extend="both")
    bar.outline.set_visible(False)
    EffectScale(-scale.reach / 1.1, scale.reach / 1.1, scale.note).mark(strip.yaxis, names)
