"""The sections of a page that say how a model does on new rows."""

from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from prada_fast.interpret.checking.validating import Findings
from prada_fast.report import html
from prada_fast.report.checks.pictures import MAX_GROUPS, draw_groups, draw_histograms
from prada_fast.text import amount, counted

MAX_PICTURES, MAX_CLASSES, MAX_LINES, LEAST_DRIFTS = 24, 4, 40, 2
_FLAGS = (
    "A flag marks what chance does not explain, allowing for the number of comparisons and for "
    "the error that the model's own training rows left in it. So an interval may miss its mark "
    "without a flag."
)
_SLOPE = (
    "Intervals are 95%. A calibration slope under 1 means that predictions vary too much from row "
    "to row, and one over 1 that they vary too little."
)
_GROUPS = (
    "Dots are observed, with 95% intervals. Grey bars show each group's weight. A feature's group "
    "is flagged only if it is further off than the rows as a whole."
)
_DRIFT = (
    "PSI is the population stability index. By custom, under 0.1 is a small change and over 0.25 "
    "a large one. Outside is the share of rows beyond the training range, or with a new level."
)


def figure_text(value: float, digits: int = 4) -> str:
    return amount(value, digits) if np.isfinite(value) else "–"


def interval_text(line: Any) -> str:
    return f"{figure_text(line.low)} to {figure_text(line.high)}" if line.low == line.low else "–"


def validation_blocks(found: Findings, labels: Mapping[str, str]) -> list[str]:
    flags = found.sentences(labels)
    verdict = f"{counted(len(flags), 'finding')} flagged:" if flags else "Nothing is flagged."
    return [
        html.paragraph(f"Checked on {counted(found.n_rows, 'row')}. {verdict}"),
        html.bullets(flags) if flags else "",
        *map(html.paragraph, found.notes),
        html.note(_FLAGS),
        html.section("Accuracy and calibration", _measures(found, labels)),
        html.section("Observed against expected", _groups(found, labels)),
        html.section("Drift from training", _drift(found, labels)),
    ]


def _by_class(frame: pd.DataFrame, most: int) -> list[tuple[object, pd.DataFrame]]:
    """Of many classes, return those that are furthest off."""
    if "class" not in frame:
        return [(None, frame)]
    parts: list[tuple[object, pd.DataFrame]] = list(iter(frame.groupby("class", sort=False)))

    def rank(part: tuple[object, pd.DataFrame]) -> tuple[float, float]:
        own = part[1]
        gap = own["share"] @ (own["observed"] - own["expected"]).abs()
        return -float(np.any(own.get("flagged", False))), -float(gap)

    return sorted(parts, key=rank)[:most]


def _measures(found: Findings, labels: Mapping[str, str]) -> Iterator[str]:
    line: Any
    rows = []
    for line in found.measures.itertuples():
        ideal = amount(line.ideal) if np.isfinite(line.ideal) else ""
        cells = figure_text(line.estimate), interval_text(line), ideal, "flagged" * line.flagged
        rows.append([line.Index, *cells])
    yield html.table(["", "Estimate", "Interval", "Ideal", ""], rows, _SLOPE)
    figures = []
    for label, own in _by_class(found.calibration, MAX_CLASSES):
        outcome = found.outcome(labels, label).removeprefix("the ")
        draw = partial(draw_groups, groups=own, name="prediction", outcome=outcome, is_ordered=True)
        caption = "By tenths of the prediction."
        figures.append(html.figure(draw, caption, wide=label is None))
    yield html.grid(figures)


def _groups(found: Findings, labels: Mapping[str, str]) -> Iterator[str]:
    model, groups = found.model, found.groups
    importance = dict(zip(model.encoder.columns, model.feature_importances(), strict=True))
    importance |= {own.name: importance[own.column] for own in model.encoder.features}
    marked = set(groups["feature"][groups["flagged"]])
    names = sorted(
        groups["feature"].unique(),
        key=lambda name: (name not in found.by, name not in marked, -importance.get(name, 0)),
    )
    figures = []
    for name in names[:MAX_PICTURES]:
        ((label, own),) = _by_class(groups[groups["feature"] == name], 1)
        outcome = found.outcome(labels, label).removeprefix("the ")
        how: dict[str, Any] = {"name": labels.get(name, name), "outcome": outcome}
        draw = partial(draw_groups, groups=own, is_ordered=name in found.ordered, **how)
        caption = f"{MAX_GROUPS} of {len(own):,} groups." * (len(own) > MAX_GROUPS)
        figures.append(html.figure(draw, caption))
    yield html.note(_GROUPS + " Each picture shows the class that is furthest off." * bool(label))
    yield html.grid(figures)
    if rest := len(names[MAX_PICTURES:]):
        yield html.note(f"{counted(rest, 'more feature')} were checked, but are not drawn.")
    listed = groups[groups["flagged"] | groups["feature"].isin(found.by)]
    if len(listed):
        shown = listed.sort_values("flagged", ascending=False, kind="stable")[:MAX_LINES]
        caption = "The flagged groups, and those that were asked for."
        caption += f" {len(shown)} of {len(listed):,} are shown." * (len(shown) < len(listed))
        header = ["Group", "Rows", "Observed", "Interval", "Expected", ""]
        rows = [_group_line(line, labels) for _, line in shown.sort_index().iterrows()]
        yield html.table(header, rows, caption)


def _group_line(line: Any, labels: Mapping[str, str]) -> list[str]:
    name = f"{labels.get(line['feature'], line['feature'])}: {line['group']}"
    name += f", class {line['class']}" if "class" in line else ""
    means = figure_text(line["observed"]), interval_text(line), figure_text(line["expected"])
    return [name, f"{line['rows']:,}", *means, "flagged" * bool(line["flagged"])]


def _drift(found: Findings, labels: Mapping[str, str]) -> Iterator[str]:
    drift = found.drift.dropna(subset="psi")
    if not len(drift):
        return
    line: Any
    rows = []
    for line in drift[:MAX_LINES].itertuples():
        cells = f"{line.psi:.3f}", f"{line.outside:.1%}", "yes" if line.used else "no"
        rows.append([labels.get(line.Index, line.Index), *cells, "flagged" * line.flagged])
    more = f" The largest {MAX_LINES} of {len(drift):,} are shown." * (len(drift) > MAX_LINES)
    yield html.table(["Feature", "PSI", "Outside", "In the model", ""], rows, _DRIFT + more)
    figures = []
    for name in drift.index[: np.clip(drift["flagged"].sum(), LEAST_DRIFTS, MAX_PICTURES)]:
        shares = found.histograms[found.histograms["feature"] == name]
        if name in found.ordered:  # on an axis, the bin before shows where each one starts
            shares = shares.assign(
                group=shares["group"].replace("^over .* to", "up to", regex=True)
            )
        draw = partial(draw_histograms, shares=shares, name=labels.get(name, name))
        figures.append(html.figure(draw, ""))
    yield html.grid(figures)
