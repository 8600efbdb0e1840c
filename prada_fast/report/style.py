"""What all the pictures share."""

import math
import textwrap
from collections.abc import Sequence
from functools import cache
from typing import Any, Literal

import matplotlib as mpl
import numpy as np
from matplotlib import font_manager, ticker
from matplotlib.axes import Axes

from prada_fast.network import Array
from prada_fast.text import amount, printable

INK, ACCENT, FAINT = "#1f5c99", "#c8532b", "#c9ced4"
MAX_EFFECT = 40.0  # that is marked as a ratio
_WIDE_FONTS = ("Noto Sans CJK", "Source Han Sans", "PingFang", "Hiragino Sans", "Microsoft YaHei")


def axis_or_new(ax: Axes | None, size: tuple[float, float] = (5, 3.6)) -> Axes:
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(figsize=size, layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


@cache
def _cjk_fonts() -> list[str]:
    names = sorted({font.name for font in font_manager.fontManager.ttflist})
    return [name for name in names if name.startswith(_WIDE_FONTS)][:1]


def as_text() -> dict[str, Any]:
    """Settings for anything that a user wrote: no math, and a font that has its letters."""
    family = [*mpl.rcParams["font.family"], *_cjk_fonts()]
    return {"parse_math": False, "usetex": False, "family": family}


def wrapped(text: object, width: int, lines: int = 2) -> str:
    parts = textwrap.wrap(printable(str(text)), width)
    return "\n".join(parts[:lines]) + "…" * (len(parts) > lines)


def label(ax: Axes, x: str | None = None, y: str | None = None, title: str | None = None) -> None:
    if x is not None:
        ax.set_xlabel(wrapped(x, 44), **as_text())
    if y is not None:
        ax.set_ylabel(wrapped(y, 30), **as_text())
    if title is not None:
        ax.set_title(wrapped(title, 42 if ax.axison else 90, 3), fontsize="medium", **as_text())


def level_ticks(axis: Any, levels: Sequence[object], width: int = 18) -> None:
    names = ["(missing)" if level is None else wrapped(level, width, 1) for level in levels]
    size = "small" if len(names) < 16 else "x-small"
    axis.set_ticks(range(len(names)), names, fontsize=size, **as_text())


def number_format() -> ticker.Formatter:
    """12,000, the year 1990 and 0.05, never a power of ten in a corner."""

    def spell(value: float, _: int) -> str:
        return format(value + 0.0, ",.10g" if abs(value) >= 10_000 else ".10g").replace("-", "−")

    return ticker.FuncFormatter(spell)


def warp_scale(
    ax: Axes, which: str, center: float, width: float, low: float, high: float, count: int
) -> None:
    """Give a skewed feature the nearly logarithmic scale that the model sees."""

    def forward(values: Array) -> Array:
        return np.arcsinh((values - center) / width)

    def inverse(values: Array) -> Array:
        return np.sinh(np.clip(values, -700, 700)) * width + center

    getattr(ax, f"set_{which}scale")("function", functions=(forward, inverse))
    ends = forward(np.array([low, high]))
    even = inverse(np.linspace(ends[0], ends[1], count))
    digits = -np.floor(np.log10(np.gradient(even).clip(1e-300) / 2)).astype(int)
    ticks = {
        round(value, places) for value, places in zip(even.tolist(), digits.tolist(), strict=True)
    }
    getattr(ax, f"{which}axis").set_ticks(sorted(t for t in ticks if low <= t <= high))


def class_colours(count: int) -> list[Any]:
    """One output is drawn in ink."""
    palette = mpl.colormaps["tab10" if count <= 10 else "tab20"]
    return [INK] if count == 1 else [palette(place % palette.N) for place in range(count)]


def legend(ax: Axes, handles: Sequence[Any], names: Sequence[str]) -> None:
    """Under the axis, where it hides nothing. A name that begins with _ is shown too."""
    where: dict[str, Any] = {
        "loc": "upper center",
        "bbox_to_anchor": (0.5, -0.27),
        "ncols": 3 + (len(names) > 6),
    }
    made = ax.legend(
        handles,
        ["."] * len(names),
        frameon=False,
        fontsize="x-small",
        columnspacing=1,
        handlelength=1.2,
        **where,
    )
    for entry, name in zip(made.get_texts(), names, strict=True):
        entry.set(text=wrapped(name, 14, 1), **as_text())


def ratio_axis(ax: Axes, side: Literal["right", "top"], name: str) -> None:
    """Opposite an axis of effects on a log scale, mark the ratios that they stand for."""
    low, high = ax.get_ylim() if side == "right" else ax.get_xlim()
    other = ax.secondary_yaxis("right") if side == "right" else ax.secondary_xaxis("top")
    axis = other.yaxis if side == "right" else other.xaxis
    effects = ratio_ticks(low, high, 5 if side == "right" else 4)
    axis.set_ticks(
        effects, [f"×{amount(math.exp(effect), 4)}" for effect in effects], fontsize="small"
    )
    axis.set_label_text(name, fontsize="small")


def ratio_ticks(low: float, high: float, count: int) -> list[float]:
    """Return the logs of about so many round ratios in this range of effects."""
    low, high = max(low, -MAX_EFFECT), min(high, MAX_EFFECT)
    if high - low < 1.2:
        ratios = np.array(
            ticker.MaxNLocator(count, steps=[1, 2, 5, 10]).tick_values(
                math.exp(low), math.exp(high)
            )
        )
    else:
        decades = (high - low) / math.log(10)
        steps = [1, 2, 5] if decades < count / 2.5 else [1, 3] if decades < count / 2 else [1]
        stride = math.ceil(decades / count)
        ratios = np.outer(
            10.0 ** (stride * np.arange(-20 // stride, 20 // stride + 1)), steps
        ).ravel()
    return [effect for effect in np.log(ratios[ratios > 0]).tolist() if low <= effect <= high]
