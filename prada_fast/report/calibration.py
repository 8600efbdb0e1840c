"""Pictures of what was observed against what was predicted."""

from typing import Any

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes

from prada_fast.errors import InputError
from prada_fast.interpret.additive import AdditiveModel, ModelLike, as_model
from prada_fast.interpret.evaluation import Calibration, Evaluation
from prada_fast.interpret.tables import BAND_REACH
from prada_fast.report import style
from prada_fast.report.names import Labels, Names
from prada_fast.report.style import ACCENT, FAINT, INK


def _bars(ax: Axes, x: Any, own: Calibration, colour: Any, most: float) -> None:
    if own.errors:
        ends = own.observed + BAND_REACH * np.outer([-1, 1], own.errors)
        ax.vlines(x, *ends.clip(0, most), color=colour, linewidth=1, alpha=0.7)


def draw_calibration(
    ax: Axes, model: AdditiveModel, evaluation: Evaluation, labels: Labels = None
) -> Axes:
    name, first = Names(model, labels)(model.encoder.target.name), evaluation.calibrations[0]
    percent = ticker.PercentFormatter(1)
    if classes := model.encoder.target.classes:
        colours, handles = style.class_colours(len(evaluation.calibrations)), []
        reach = max(max(*own.expected, *own.observed) for own in evaluation.calibrations)
        ax.plot([0, reach], [0, reach], color=FAINT)
        for own, colour in zip(evaluation.calibrations, colours, strict=True):
            handles += ax.plot(own.expected, own.observed, "o-", color=colour, markersize=4)
            _bars(ax, own.expected, own, colour, 1)
        if model.has_many_classes:
            style.legend(ax, handles, classes.labels)
        ax.xaxis.set_major_formatter(ticker.PercentFormatter(1))
        ax.yaxis.set_major_formatter(percent)
        which = "a class" if model.has_many_classes else f"{name} = {classes.labels[1]}"
        style.label(ax, f"predicted probability of {which}", "observed share")
        return ax
    deciles = np.arange(1, len(first.expected) + 1)
    ax.plot(deciles, first.observed, "o", color=INK, zorder=3, clip_on=False, label="observed")
    _bars(ax, deciles, first, INK, 1 if model.loss.has_corner else np.inf)
    if model.loss.has_corner:
        ax.axhline(model.loss.kernel.shape, color=ACCENT, label="expected")
        ax.set_ylim(0, 1)
    else:
        ax.plot(deciles, first.expected, ".-", color=ACCENT, label="expected")
        ax.set_ylim(bottom=0)
    ax.yaxis.set_major_formatter(percent if model.loss.has_corner else style.number_format())
    ax.set_xticks(deciles)
    ax.legend(frameon=False, fontsize="small")
    ranked = "rate" if model.encoder.exposure else "value"
    measure = "rows at or under the prediction" if model.loss.has_corner else f"mean {name}"
    style.label(ax, f"decile of the predicted {ranked}", measure)
    return ax


def plot_calibration(model: ModelLike, ax: Axes | None = None) -> Axes:
    """Draw observed against expected by decile, with 95% intervals, for any loss but the squared
    error: of held-out rows after `prada-fast fit`, else of training rows."""
    model = as_model(model)
    if model.loss.is_least_squares:
        raise InputError("for the squared error, use plot_residuals")
    if model.evaluation is None:
        raise InputError("a model from smaller() has no calibration; use report(path, X, y)")
    return draw_calibration(style.axis_or_new(ax), model, model.evaluation)
