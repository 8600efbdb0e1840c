"""Pictures of one feature's effect."""

import math
from itertools import cycle
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import dates, ticker
from matplotlib.axes import Axes

from prada_fast.data.features.base import CELLS, Feature
from prada_fast.data.table import as_table
from prada_fast.errors import InputError
from prada_fast.interpret.additive import AdditiveModel, ModelLike, as_model
from prada_fast.interpret.axis import Axis
from prada_fast.interpret.components import term_name
from prada_fast.interpret.scales import ratio_name
from prada_fast.interpret.tables import TermKey, find_terms, marginal_effect, term_table
from prada_fast.network import Array
from prada_fast.report import style
from prada_fast.report.style import ACCENT, FAINT

CALENDAR_DAYS = -719_162, 2_932_896  # matplotlib draws only the years 1 to 9999
CODE_DASHES = "--", "-.", (0, (8, 2)), (0, (3, 1, 1, 1, 1, 1))
MAX_BOLD_TURNS = 40  # a thick line with more would be a blot


def cell_edges(centers: Array) -> Array:
    if len(centers) == 1:
        return centers[0] + np.array([-0.5, 0.5])
    middles = centers[1:] / 2 + centers[:-1] / 2
    return np.concatenate([[2 * centers[0] - middles[0]], middles, [2 * centers[-1] - middles[-1]]])


def dress_number_axis(
    ax: Axes, which: str, feature: Feature, centers: Array, ticks: int = 6
) -> None:
    """Positions are the feature's numbers, or for a date its days since 1970."""
    axis, number = getattr(ax, f"{which}axis"), feature.number
    assert number is not None
    if named := feature.ticks():
        room = len(named) if which == "y" else ticks + 1
        shown = list(named)[:: math.ceil(len(named) / room)]
        axis.set_ticks(shown, [named[point] for point in shown], fontsize="small")
        axis.set_ticks(list(named), minor=True)
        return
    if feature.value_kind == "date":
        if number.high - number.low > 500 * 365:  # its own ticks would run past the year 9999
            years = ticker.MaxNLocator(ticks).tick_values(
                *(1970 + d / 365.2425 for d in (number.low, number.high))
            )
            days = {f"{year:.0f}": (year - 1970) * 365.2425 for year in years}
            days = {year: day for year, day in days.items() if number.low <= day <= number.high}
            axis.set_ticks(list(days.values()), list(days))
            return
        locator = dates.AutoDateLocator(minticks=2, maxticks=ticks + 3)  # type: ignore[no-untyped-call]
        locator.maxticks[dates.YEARLY] = ticks + 1  # more would touch
        axis.set_major_locator(locator)
        axis.set_major_formatter(dates.ConciseDateFormatter(locator))  # type: ignore[no-untyped-call]
        return
    if number.warp:
        inner = number.warp.inner
        style.warp_scale(ax, which, inner.center, inner.spread, number.low, number.high, ticks + 1)
    elif len(centers) <= ticks:
        axis.set_ticks(centers)
    else:
        whole = bool((centers % 1 == 0).all())
        axis.set_major_locator(ticker.MaxNLocator(ticks + 1, steps=[1, 2, 5, 10], integer=whole))
    axis.set_major_formatter(style.number_format())


def draw_effect(ax: Axes, model: AdditiveModel, tables: list[pd.DataFrame]) -> Axes:
    """There is a table for each output, with the feature, its effect, and perhaps a band's ends."""
    place = model.encoder.places_of(tables[0].columns[0])[0]
    draw = _draw_curve if model.encoder.features[place].number else _draw_levels
    curves = np.array([table.iloc[:, 1:].to_numpy(float).T for table in tables])
    handles = draw(ax, model, place, tables[0].iloc[:, 0], curves)
    if model.has_many_classes:
        names = [own.class_label for own in model.by_output]
        style.legend(ax, handles, names + [own.get_label() for own in handles[len(names) :]])
    if ratio := ratio_name(model.encoder):
        style.ratio_axis(ax, "right" if draw is _draw_curve else "top", ratio)
    return ax


def _draw_curve(
    ax: Axes, model: AdditiveModel, place: int, values: pd.Series, curves: Array
) -> list[Any]:
    feature, axis = model.encoder.features[place], model.profile.axes[place]
    x, turns = feature.points_of(values), np.diff(np.diff(curves[0, 0]) > 0).sum()
    number, is_code = feature.number, np.isin(x, axis.codes)
    apart = [own.value for own in number.common] if number else []
    is_apart = np.isin(x, apart)
    on_curve, is_spike = ~is_apart, is_apart & ~is_code
    ax.axhline(0, color=FAINT, linewidth=0.8)
    marker, width = "o" if axis.discrete else "", 0.7 if turns > MAX_BOLD_TURNS else 1.8
    handles, others = [], dict[str, Any]()
    # Classes often share a curve, so each is drawn thinner than the one beneath it.
    scales = np.geomspace(2.4, 0.6, len(curves)) if len(curves) > 1 else [1.0]
    for (effect, *band), colour, scale in zip(
        curves, style.class_colours(len(curves)), scales, strict=True
    ):
        if band:
            ax.fill_between(
                x[on_curve],
                *(end[on_curve] for end in band[:2]),
                color=colour,
                alpha=0.2,
                linewidth=0,
            )
        line: dict[str, Any] = {"markersize": 1.7 + 1.8 * scale, "linewidth": width * scale}
        handles += ax.plot(x[on_curve], effect[on_curve], color=colour, marker=marker, **line)
        if is_spike.any():
            ax.scatter(x[is_spike], effect[is_spike], 25 * scale, color=colour, zorder=3)
        if band and is_spike.any():
            ax.vlines(x[is_spike], band[0][is_spike], band[1][is_spike], color=colour, alpha=0.4)
        for place_of_code, dashes in zip(np.flatnonzero(is_code), cycle(CODE_DASHES)):
            name = f"when {x[place_of_code]:.10g}"
            pen = colour if len(curves) > 1 else ACCENT
            drawn = ax.axhline(effect[place_of_code], color=pen, linestyle=dashes, label=name)
            others.setdefault(name, drawn)
        if np.isnan(x[-1]):
            pen = colour if len(curves) > 1 else ACCENT
            drawn = ax.axhline(effect[-1], color=pen, linestyle=":", label="when missing")
            others.setdefault("when missing", drawn)
    if others:
        ax.legend(frameon=False, fontsize="small")
    dress_number_axis(ax, "x", feature, axis.centers[axis.is_real])
    if feature.value_kind == "date":
        ax.set_xlim(*np.clip(ax.get_xlim(), *CALENDAR_DAYS))
    # The data's density, in a strip of its own under the curve.
    low, high = ax.get_ylim()
    ax.set_ylim(low - 0.17 * (high - low), high)
    _draw_density(ax, axis, apart, x[~is_code])
    ax.yaxis.set_major_formatter(style.number_format())
    style.label(ax, str(values.name), f"effect on {model.score_name}")
    return handles + list(others.values())


def _draw_density(ax: Axes, axis: Axis, apart: list[float], x: Array) -> None:
    """A value with an effect of its own gets a bar, and other common ones join their cell."""
    centers, shares, strip = (
        axis.centers[axis.is_real],
        axis.shares[axis.is_real],
        ax.get_xaxis_transform(),
    )
    is_bar = np.isin(centers, apart) | axis.discrete
    if not axis.discrete:
        cells = centers[~np.isin(centers, axis.common)]
        edges = cell_edges(cells).clip(np.nanmin(x), np.nanmax(x))
        places = np.searchsorted(edges[1:-1], centers[~is_bar])
        heights = np.bincount(places, shares[~is_bar], len(cells))
        heights[[0, -1]] *= 1 + (cells[[0, -1]] == edges[[0, -1]])  # half a cell at an end
        heights = heights * 0.13 / (heights.max() or 1.0)
        ax.fill_between(
            edges, 0, [*heights, 0], step="post", color=FAINT, linewidth=0, transform=strip
        )
    if is_bar.any():
        heights = 0.13 * shares[is_bar] / shares.max()
        ax.vlines(centers[is_bar], 0, heights, color=FAINT, linewidth=5, transform=strip)


def _draw_levels(
    ax: Axes, model: AdditiveModel, place: int, levels: pd.Series, curves: Array
) -> list[Any]:
    name, shares = model.encoder.names[place], model.profile.axes[place].shares
    order = np.argsort(curves[curves[:, 0].std(axis=1).argmax(), 0], kind="stable")
    if model.encoder.features[place].keeps_order:
        order = np.arange(len(order))[::-1]  # the first at the top
    if len(order) == len(shares):
        sizes = 12 + 90 * shares[order] / shares.max()  # a dot's area shows its share of the rows
    else:
        order = order[np.linspace(0, len(order) - 1, 2 * CELLS // 3).round().astype(int)]
        name, sizes = f"{name} ({len(order)} of {len(levels):,} levels)", np.full(len(order), 20)
    ax.axvline(0, color=FAINT, linewidth=0.8)
    handles, colours = [], style.class_colours(len(curves))
    for output, (effect, *band) in enumerate(curves[..., order]):
        heights = np.arange(len(order)) + 0.7 * ((output + 0.5) / len(curves) - 0.5)
        if band:
            ax.hlines(heights, band[0], band[1], color=colours[output], alpha=0.4)
        handles.append(ax.scatter(effect, heights, sizes, color=colours[output], zorder=3))
    ax.grid(axis="y", color=FAINT, linewidth=0.4)
    ax.margins(x=0.1, y=0.5 / len(order))
    ax.xaxis.set_major_locator(ticker.MaxNLocator(4))
    ax.xaxis.set_major_formatter(style.number_format())
    style.level_ticks(ax.yaxis, levels.iloc[order].tolist())
    style.label(ax, f"effect on {model.score_name}", name)
    return handles


def one_output(model: AdditiveModel, term: TermKey, for_class: object) -> AdditiveModel:
    if for_class is not None:
        return model.for_class(for_class)
    return model.by_output[model.strongest_output(find_terms(model, term).places)]


def plot_marginal(model: ModelLike, feature: str, X: Any, ax: Axes | None = None) -> Axes:
    """Draw ``model.marginal_effect(feature, X)``."""
    model = as_model(model)
    tables = [marginal_effect(own, feature, as_table(X)) for own in model.by_output]
    ax = draw_effect(style.axis_or_new(ax), model, tables)
    style.label(ax, title=f"marginal effect of {feature}")
    return ax


def plot_units(
    model: ModelLike, term: TermKey, ax: Axes | None = None, *, for_class: object = None
) -> Axes:
    """Draw a component of one number, not purified, with each of its units. Of many classes, it
    is for `for_class`, or the one where it is largest.

    Parameters
    ----------
    term
        As for `term_table`.
    """
    model = one_output(as_model(model), term, for_class)
    found = find_terms(model, term, purify=False)
    title = term_name(found.names)
    feature = model.encoder.features[model.encoder.places_of(found.names[0])[0]]
    if len(found.names) > 1 or not feature.number:
        raise InputError(f"{title} is not a curve of one number")
    ax, table = style.axis_or_new(ax), term_table(model, term, purify=False, units=True)
    x = feature.points_of(table.iloc[:, 0])
    on_curve = ~np.isin(x, [own.value for own in feature.number.common])
    for number, (name, values) in enumerate(table.iloc[:, 2:].items(), start=1):
        ax.plot(x[on_curve], values[on_curve], "--", color=f"C{number}", linewidth=1, label=name)
    draw_effect(ax, model, [table.iloc[:, :2]])
    if table.shape[1] <= 10:
        ax.legend(frameon=False, fontsize="small")
    style.label(ax, title=f"{title} and its units")
    return ax
