"""What all the pictures share."""

import textwrap
from collections.abc import Sequence
from functools import cache
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib import font_manager, ticker
from matplotlib.axes import Axes

from prada_fast.network import Array
from prada_fast.text import printable

INK, ACCENT, FAINT = "#1f5c99", "#c8532b", "#c9ced4"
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
        return format(value, ",.10g" if abs(value) >= 10_000 else ".10g").replace("-", "−")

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
