"""An interaction as a curve for each level of a feature."""

from typing import Any

import matplotlib as mpl
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from prada_fast.data.features.base import Feature
from prada_fast.network import Array
from prada_fast.report import style
from prada_fast.report.curves import Curve, draw_curve, draw_levels
from prada_fast.report.effect_scale import EffectScale
from prada_fast.report.names import Names
from prada_fast.report.rulers import Ruler
from prada_fast.report.surfaces import Side

MAX_COLOURED, MAX_SHADES = 8, 13  # of levels, and of values that have an order
NAMED = 4  # of more


def spelled(feature: Feature, point: float) -> str:
    if not feature.number:
        return style.level_name(feature.values_at(np.array([point])).iloc[0])
    if np.isnan(point):
        return "missing"
    is_plain = feature.value_kind != "date" and not feature.ticks() and not point % 1
    return style.number_format()(point) if is_plain else feature.spelled(point)


def extremes(effects: Array) -> list[int]:
    """Return the curves that go highest and lowest, of shape (..., points, curves)."""
    flat = np.nan_to_num(effects.reshape(-1, effects.shape[-1]))
    ranked = np.column_stack([np.argsort(-flat.max(axis=0)), np.argsort(flat.min(axis=0))])
    return sorted(pd.unique(ranked.ravel())[:NAMED].tolist())


def _is_ordered(feature: Feature) -> bool:
    return bool(feature.number) or feature.keeps_order


def is_crowded(feature: Feature, count: int) -> bool:
    return count > (MAX_SHADES if _is_ordered(feature) else MAX_COLOURED)


def draw_lines(
    ax: Axes,
    names: Names,
    sides: tuple[Side, Side],
    effect: Array,
    reach: Array,
    scale: EffectScale,
    named: list[int],
) -> list[Any]:
    """`effect` and its band's `reach` have shape (points, curves). Those that are not `named` are
    thin and grey. Return the others' handles."""
    (x, by), model = sides, names.model
    feature, axis = model.encoder.features[x.place], model.profile.axes[x.place]
    bands = effect.T[:, None] + np.array([[-1], [1]]) * reach.T[:, None]
    if not feature.number:
        values = feature.values_at(x.points)
        curves = [Curve("", feature, axis, values, effect[:, i], bands[i]) for i in named]
        return draw_levels(ax, curves, scale, names, names(feature.name), in_order=True)
    ruler = Ruler(feature, [axis], x.points)
    ruler.common = ruler.common[:0]  # with many curves, their dots would hide the lines
    style.effect_grid(ax, "y")
    ruler.dress(ax, "x")
    if others := sorted(set(range(len(by.points))) - set(named)):
        is_point = ruler.stands_alone(x.points)
        at, alpha = ruler.place(x.points), float(np.clip(4 / len(others) ** 0.5, 0.2, 0.7))
        pen: dict[str, Any] = {"color": style.GREY, "alpha": alpha, "rasterized": len(others) > 40}
        lines = [np.column_stack([at, effect[:, own]])[~is_point] for own in others]
        ax.add_collection(LineCollection(lines, linewidths=0.6, **pen), autolim=False)
        dots = effect[is_point][:, others]
        ax.scatter(np.repeat(at[is_point], len(others)), dots.ravel(), 6, lw=0, **pen)
    colours, second = style.class_colours(len(named)), model.encoder.features[by.place]
    is_amount = second.number and not second.ticks()
    if len(named) > (2 if is_amount else MAX_COLOURED) and not others:
        colours = list(mpl.colormaps["viridis"](np.linspace(0, 0.92, len(named))))
        colours[-1] = style.ACCENT if np.isnan(by.points[-1]) else colours[-1]
    weight = 1.0 if len(named) <= 3 else 0.75
    handles = [
        draw_curve(ax, ruler, x.points, effect[:, own], bands[own], colour, weight)
        for own, colour in zip(named, colours, strict=True)
    ]
    ax.set_ylim(scale.limits())
    scale.mark(ax.yaxis, names)
    style.name_axis(ax.xaxis, names(feature.name), ruler.note)
    return handles
