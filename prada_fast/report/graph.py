"""The pruned network, coloured by component."""

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from prada_fast.interpret.additive import ModelLike, as_model
from prada_fast.report import style

MAX_IN_LEGEND = 10  # as many as there are colours; lesser components are grey
MAX_CIRCLES = 80  # beyond, one circle stands for all of a component's units


def plot_network(model: ModelLike, ax: Axes | None = None) -> Axes:
    """Draw the features in use, the units (circles) and linear terms (squares), and the output."""
    model = as_model(model)
    ax = style.axis_or_new(ax, (7, 4.5))
    names, layout = model.encoder.names, model.encoder.layout
    lined = {names[feature] for feature in layout.feature_of[model.structure.network.slope_mask]}
    inputs = [name for name in names if any(name in c.parts for c in model.components)]
    heights = {name: 1 - (i + 0.5) / len(inputs) for i, name in enumerate(inputs)}
    colours = dict(zip(model.components, colormaps["tab10"](range(MAX_IN_LEGEND)), strict=False))
    nodes, is_large = [], model.structure.network.n_units > MAX_CIRCLES
    for component in sorted(
        model.components, key=lambda c: -np.mean([heights[f] for f in c.parts])
    ):
        has_line = len(component.parts) == 1 and component.parts[0] in lined
        circles = min(component.n_units, 1) if is_large else component.n_units
        nodes += [(component, marker) for marker in "o" * circles + "s" * has_line]
    size = min(8, 200 / max(len(nodes), 1))
    for number, (component, marker) in enumerate(nodes):
        height, colour = 1 - (number + 0.5) / len(nodes), colours.get(component, style.FAINT)
        pen = {"color": colour, "linewidth": min(1, size / 4), "zorder": 1 + (component in colours)}
        for feature in component.parts:
            ax.plot([0, 1], [heights[feature], height], **pen)
        ax.plot([1, 2], [height, 0.5], marker=marker, markevery=[0], markersize=size, **pen)
        if is_large and marker == "o":
            count = f"×{component.n_units}"
            ax.annotate(count, (1, height), (6, 1), textcoords="offset points", fontsize="x-small")
    ends = [(0, height, name, "right") for name, height in heights.items()]
    for x, y, name, side in [*ends, (2, 0.5, model.encoder.target.name, "left")]:
        ax.plot(x, y, "o", color="black", zorder=3)
        shift = (-8 if side == "right" else 8), 0
        text = style.wrapped(name, 22, 1)
        ax.annotate(
            text, (x, y), shift, textcoords="offset points", ha=side, va="center", **style.as_text()
        )
    if colours:
        handles = [Line2D([], [], color=colour) for colour in colours.values()]
        legend = ax.legend(
            handles,
            ["f"] * len(handles),
            loc="upper center",
            bbox_to_anchor=(0.5, 0),
            ncols=2,
            frameon=False,
            fontsize="small",
        )
        for entry, component in zip(legend.get_texts(), colours, strict=True):
            entry.set(text=style.wrapped(component.name, 44, 1), **style.as_text())
    ax.set_ylim(0, 1)
    ax.set_axis_off()
    return ax
