"""The map of a tariff's zones."""

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes

from prada_fast.network import Array
from prada_fast.report import style


def draw_zones(
    ax: Axes | None, names: list[str], edges: list[Array], zones: Array, labels: list[str]
) -> Axes:
    """`zones` count from 1, with shape (east, north) and 0 where there are no rows. `edges` lie
    between the cells. There is one of `labels` for each zone."""
    ax, count = style.axis_or_new(ax), len(labels)
    east, north = (_with_ends(own) for own in edges)
    colours = colormaps["viridis"].resampled(count)
    shown = np.ma.masked_equal(zones.T, 0)
    mesh = ax.pcolormesh(east, north, shown, cmap=colours, vmin=0.5, vmax=count + 0.5)
    step = -(-count // 12)
    bar = ax.figure.colorbar(mesh, ax=ax, label="zone")
    bar.set_ticks(range(1, count + 1, step), labels=labels[::step], parse_math=False)
    style.name_axis(ax.xaxis, names[0], "")
    style.name_axis(ax.yaxis, names[1], "")
    return ax


def _with_ends(edges: Array) -> Array:
    """The outer cells have no end, and are drawn as wide as a typical one."""
    width = float(np.median(np.diff(edges))) if len(edges) > 1 else 1.0
    inner = edges if len(edges) else np.zeros(1)
    return np.concatenate([inner[:1] - width, edges, inner[-1:] + width])
