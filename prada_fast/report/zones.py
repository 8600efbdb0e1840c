"""The map of a tariff's zones."""

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes

from prada_fast.network import Array
from prada_fast.report import style


def draw_zones(
    ax: Axes | None, names: list[str], points: list[Array], zones: Array, labels: list[str]
) -> Axes:
    """`zones` count from 1, with shape (east, north) and 0 far from the rows. `points` are
    the pixels' along each coordinate. There is one of `labels` for each zone."""
    ax, count = style.axis_or_new(ax), len(labels)
    east, north = points
    colours = colormaps["viridis"].resampled(count)
    shown = np.ma.masked_equal(zones.T, 0)
    mesh = ax.pcolormesh(east, north, shown, cmap=colours, vmin=0.5, vmax=count + 0.5)
    step = -(-count // 12)
    bar = ax.figure.colorbar(mesh, ax=ax, label="zone")
    bar.set_ticks(range(1, count + 1, step), labels=labels[::step], parse_math=False)
    style.name_axis(ax.xaxis, names[0], "")
    style.name_axis(ax.yaxis, names[1], "")
    return ax
