"""Pictures of the mean residuals over time and by site, and their captions."""

import numpy as np
from matplotlib import dates, ticker
from matplotlib.axes import Axes

from prada_fast.interpret.residuals import Breakdown
from prada_fast.interpret.tables import BAND_REACH
from prada_fast.network import Array
from prada_fast.report import style
from prada_fast.report.names import Names
from prada_fast.report.style import ACCENT, FAINT, INK
from prada_fast.text import amount

LETTERS_ACROSS = 36  # that fit under a picture
MAX_NAMED = 14  # levels: any more are ranked, and the caption names the ends


def _scaled(names: Names, own: Breakdown) -> tuple[Array, Array]:
    """Return the residuals and their bars' reach. Under a log link they are shares."""
    residuals, reach = np.array(own.residuals), BAND_REACH * np.array(own.errors)
    if names.model.loss.link_name != "log":
        return residuals, reach
    expected = np.maximum(own.expected, np.finfo(float).tiny)
    return residuals / expected, reach / expected[: len(reach)]


def _name(names: Names, own: Breakdown) -> str:
    return f"site ({names(own.column)}, {names(own.north)})" if own.north else names(own.column)


def _is_share(names: Names) -> bool:
    return not names.model.loss.is_least_squares


def _measure(names: Names) -> str:
    model = names.model
    if model.loss.link_name == "log":
        return "observed / expected − 1"
    if model.loss.has_corner:
        return "coverage − expected"
    if model.loss.is_for_classes:
        return f"{'share right' if model.has_many_classes else 'observed share'} − expected"
    return "mean of actual − predicted"


def draw_breakdown(ax: Axes, names: Names, own: Breakdown) -> Axes:
    residuals, reach = _scaled(names, own)
    ax.axhline(0, color=ACCENT, linewidth=0.8, zorder=3)
    x, across = np.array(own.times), _name(names, own)
    if own.levels:
        order = np.argsort(residuals, kind="stable")
        x, residuals, reach = np.arange(len(order)), residuals[order], reach[order]
        if len(order) <= MAX_NAMED:
            style.level_ticks(ax.xaxis, [own.levels[place] for place in order], 14)
            is_long = len(order) * max(map(len, own.levels)) > LETTERS_ACROSS
            ax.tick_params("x", labelrotation=90 * is_long)
        else:
            ax.set_xticks([])
            across = f"{across}, from lowest to highest"
    elif names.model.encoder.leaders[own.column].value_kind == "date":
        x = (86_400 * x).astype("datetime64[s]")
        ax.xaxis.set_major_locator(locator := dates.AutoDateLocator(minticks=3, maxticks=7))  # type: ignore[no-untyped-call]
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))  # type: ignore[no-untyped-call]
    else:
        is_whole = not (x % 1).any()
        ax.xaxis.set_major_locator(ticker.MaxNLocator(5, integer=is_whole))
        ax.xaxis.set_major_formatter(style.number_format())
    if len(reach):
        is_dense = len(x) > 200  # as an image, a thousand marks take less room
        ax.vlines(x, residuals - reach, residuals + reach, FAINT, rasterized=is_dense)
    size = 4 if len(x) <= 60 else 3 if len(x) <= 200 else 1.5
    ax.plot(x, residuals, "o", color=INK, markersize=size, rasterized=len(x) > 200)
    percent = ticker.PercentFormatter(1)
    ax.yaxis.set_major_formatter(percent if _is_share(names) else style.number_format())
    style.label(ax, across, _measure(names))
    return ax


def caption(names: Names, own: Breakdown) -> str:
    (residuals, reach), name = _scaled(names, own), _name(names, own)

    def spelled(place: np.intp) -> str:
        value = f"{amount(100 * residuals[place], 2)}%" if _is_share(names) else None
        return f"{own.levels[place]} ({value or amount(residuals[place], 2)})"

    if own.levels:
        text = (
            f"Errors by {name}, where it has enough rows. "
            f"Lowest: {spelled(residuals.argmin())}. Highest: {spelled(residuals.argmax())}."
        )
    else:
        text = f"Errors over {name}. A drift or a step is a change that the model misses."
    if not len(reach):
        return f"{text} Rows close in time share their noise, so some scatter is to be expected."
    off = int(np.sum(np.abs(residuals) > reach))
    return f"{text} Bars that miss the line: {off:,} of {len(reach):,}. One in 20 would by chance."
