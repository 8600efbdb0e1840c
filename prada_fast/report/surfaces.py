"""Pictures of interactions: a heat map for two features, and slices of heat maps for more."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib import ticker
from matplotlib.axes import Axes

from prada_fast.interpret.additive import AdditiveModel
from prada_fast.interpret.cancelling import JointEffect
from prada_fast.interpret.scales import ratio_name
from prada_fast.interpret.summary import ratio_text
from prada_fast.interpret.tables import TermKey, find_terms, term_table
from prada_fast.network import Array
from prada_fast.report import style
from prada_fast.report.curves import cell_edges, dress_number_axis

NO_DATA = "#d9dce0"  # grey, since white is an effect of zero
MAX_PANELS = 4


def draw_interaction(ax: Axes, model: AdditiveModel, table: pd.DataFrame) -> Axes:
    """`table` is a term's, with its features in plotted order."""
    names = list(table.columns[:-2])
    places = [model.encoder.names.index(name) for name in names]
    shape = *(len(model.profile.axes[place].cells) for place in places[:2]), -1
    effect = np.where(table.iloc[:, -1], table.iloc[:, -2], np.nan).reshape(shape)
    count = effect.shape[2]
    shown = np.linspace(0, count - 1, min(count, MAX_PANELS)).round().astype(int)
    panels = [ax] if len(names) == 2 else _panels(ax, len(shown))
    if len(shown) < count:
        remark = f"{len(shown)} of {count} slices"
        ax.text(1, 1, remark, fontsize="x-small", ha="right", va="top", transform=ax.transAxes)
    for number, panel in zip(shown, panels, strict=True):
        ticks = 4 if len(panels) > 1 else 6
        mesh = _heat_map(panel, model, places[:2], effect[:, :, number], _reach(effect), ticks)
        if len(names) > 2:
            fixed = zip(places[2:], table.iloc[number, 2:-2], strict=True)
            title = ", ".join(_fixed_at(model, place, value) for place, value in fixed)
            panel.set_title(style.wrapped(title, 32), fontsize="small", **style.as_text())
        if number:
            panel.set_ylabel("")
            panel.tick_params(labelleft=False)
    return _with_colour_bar(ax, model, panels, mesh)


def draw_pair_by_class(ax: Axes, model: AdditiveModel, term: TermKey, purify: bool) -> Axes:
    """Show the classes in which the pair is largest."""
    place = find_terms(model, term).places[0]
    ranked = sorted(model.by_output, key=lambda own: -own.terms.variances[place])
    shown = [own for own in model.by_output if own in ranked[:MAX_PANELS]]
    tables = [term_table(own, term, purify) for own in shown]
    places = [model.encoder.names.index(name) for name in tables[0].columns[:2]]
    shape = [len(model.profile.axes[place].cells) for place in places]
    effects = np.array(
        [np.where(t.iloc[:, -1], t.iloc[:, -2], np.nan).reshape(shape) for t in tables]
    )
    panels = _panels(ax, len(shown))
    for panel, own, effect in zip(panels, shown, effects, strict=True):
        mesh = _heat_map(panel, model, places, effect, _reach(effects), ticks=3)
        panel.set_title(style.wrapped(own.class_label, 20, 1), fontsize="small", **style.as_text())
    for panel in panels[1:]:
        panel.set_ylabel("")
        panel.tick_params(labelleft=False)
    return _with_colour_bar(ax, model, panels, mesh)


def draw_joint_effect(ax: Axes, model: AdditiveModel, joint: JointEffect) -> Axes:
    effect = joint.means.astype(float) * model.encoder.target.scale.spread
    mesh = _heat_map(ax, model, list(joint.features), effect, _reach(effect), ticks=6)
    style.label(ax, title="joint effect")
    return _with_colour_bar(ax, model, [ax], mesh)


def _reach(effect: Array) -> float:
    """A few extreme cells, which hold few rows, must not wash out the rest."""
    return (np.isfinite(effect).any() and float(np.nanquantile(np.abs(effect), 0.98))) or 1.0


def _with_colour_bar(ax: Axes, model: AdditiveModel, panels: list[Axes], mesh: Any) -> Axes:
    height = panels[0].get_position().height / ax.get_position().height
    strip = ax.inset_axes((1.02, 0, 0.04 / len(panels), height))
    bar = ax.figure.colorbar(mesh, cax=strip, extend="both", format=style.number_format())
    label = style.wrapped(f"effect on {model.score_name}", 30)
    if ratio := ratio_name(model.encoder):
        number, label = style.number_format(), f"{label}\n({ratio})"
        bar.formatter = ticker.FuncFormatter(lambda at, _: f"{number(at)} (×{ratio_text(at)})")
        strip.tick_params(labelsize="x-small")
    bar.set_label(label, **style.as_text())
    return ax


def _panels(ax: Axes, count: int) -> list[Axes]:
    ax.set_axis_off()
    gap = 0.03
    width = (1 - gap * (count - 1)) / count
    return [ax.inset_axes((i * (width + gap), 0, width, 0.86)) for i in range(count)]


def _fixed_at(model: AdditiveModel, place: int, value: Any) -> str:
    feature = model.encoder.features[place]
    if pd.isna(value):
        value = "(missing)"
    elif feature.value_kind == "date":
        value = value.date()
    elif feature.ticks():
        value = feature.spelled(value)
    elif feature.number:
        value = f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.3g}"
    return f"{style.wrapped(feature.name, 30, 1)} = {value}"


def _heat_map(
    ax: Axes, model: AdditiveModel, places: list[int], effect: Array, reach: float, ticks: int
) -> Any:
    edges, remarks = [], ["", ""]
    features = [model.encoder.features[place] for place in places]
    # Codes and missing numbers have no place along an axis.
    effect = effect[
        np.ix_(*(np.flatnonzero(model.profile.axes[place].is_real) for place in places))
    ]
    for which, place, feature in zip("xy", places, features, strict=True):
        centers = model.profile.axes[place].centers[model.profile.axes[place].is_real]
        if number := feature.number:
            dress_number_axis(ax, which, feature, centers, ticks)
            margin = np.inf if model.profile.axes[place].discrete and not number.warp else 0
            edges.append(cell_edges(centers).clip(number.low - margin, number.high + margin))
        else:
            levels = feature.values_at(centers).tolist()
            style.level_ticks(getattr(ax, f"{which}axis"), levels, 14)
            if (shown := len(set(levels))) < (count := len(feature.grid(0))):
                remarks[len(edges)] = f" ({shown} of {count:,} levels)"
            rotation = 90 * (which == "x" and len(levels) > 2)
            getattr(ax, f"{which}axis").set_tick_params(labelrotation=rotation)
            edges.append(np.arange(len(levels) + 1) - 0.5)
    ax.set_facecolor(NO_DATA)
    mesh = ax.pcolormesh(*edges, effect.T, cmap="RdBu_r", vmin=-reach, vmax=reach, rasterized=True)
    # Ordered levels start at the top, as in their main effect.
    ax.set(xlim=edges[0][[0, -1]], ylim=edges[1][[-1, 0] if features[1].keeps_order else [0, -1]])
    ax.set_xlabel(style.wrapped(features[0].name + remarks[0], 7 * ticks), **style.as_text())
    style.label(ax, y=features[1].name + remarks[1])
    return mesh
