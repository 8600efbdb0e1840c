"""The sections of a page that say how two models differ."""

from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from prada_fast.data.features.base import Feature
from prada_fast.interpret import tables
from prada_fast.interpret.checking.bins import MISSING, has_levels
from prada_fast.interpret.checking.comparing import Differences, Pair, Side
from prada_fast.interpret.components import Component, term_name
from prada_fast.report import html, plot_term
from prada_fast.report.checks.pictures import draw_changes, draw_curves, draw_lift, spread_out
from prada_fast.report.checks.validation import figure_text, interval_text
from prada_fast.text import counted

MAX_CURVES, MAX_APART, MAX_CLASSES, MAX_LINES = 20, 4, 4, 60
_LIFT = (
    "Double lift: the rows in tenths, by how far the models disagree. The better model lies nearer "
    "the dots, above all at the ends. Intervals are 95%."
)
_TERMS = (
    "Shares are of each model's variation. The change is the standard deviation over these rows "
    "of the new term less the old, on the link's scale."
)


def comparison_blocks(found: Differences, labels: Mapping[str, str]) -> list[str]:
    return [
        html.section("Old against new", [html.bullets(found.sentences())]),
        html.section("How far predictions move", _changes(found, labels)),
        html.section("Which model the targets follow", _accuracy(found, labels)),
        html.section("Terms gained, lost and changed", _terms(found, labels)),
        html.section("Curves, old and new", _curves(found, labels)),
    ]


def _change(value: float, as_percent: bool) -> str:
    return f"{value:+.1%}".replace("-", "−") if as_percent else figure_text(value, 3)


def _changes(found: Differences, labels: Mapping[str, str]) -> Iterator[str]:
    model, changes = found.new.model, found.changes
    as_ratio = model.loss.link_name == "log" and "ratio" in changes and changes["ratio"].count() > 0
    values = (changes["ratio"].dropna() - 1 if as_ratio else changes["change"]).to_numpy(float)
    name = model.encoder.target.name
    name = f"change in the predicted {labels.get(name, name)}"
    if model.loss.is_for_classes:
        name = "probability that moved" if model.has_many_classes else "change in the probability"
    draw = partial(draw_changes, changes=values, name=name, as_percent=as_ratio)
    points = {"Lowest": 0, "1%": 0.01, "5%": 0.05, "25%": 0.25, "Median": 0.5}
    points |= {"75%": 0.75, "95%": 0.95, "99%": 0.99, "Highest": 1}
    rows = [[own, _change(np.quantile(values, at), as_ratio)] for own, at in points.items()]
    caption = "The end bars take in the tails."
    yield html.grid([html.figure(draw, caption), html.table(["Percentile", "Change"], rows)])


def _accuracy(found: Differences, labels: Mapping[str, str]) -> Iterator[str]:
    if found.measures is None or found.lift is None:
        return
    line: Any
    rows = []
    for line in found.measures.itertuples():
        rows.append([line.Index, figure_text(line.estimate), interval_text(line)])
    yield html.table(["", str(found.measures.index.name), "95% interval"], rows)
    encoder, lift = found.new.model.encoder, found.lift
    name = labels.get(encoder.target.name, encoder.target.name)
    outcome = f"{name} per {encoder.exposure.name}" if encoder.exposure else f"mean {name}"
    parts = {"share at or under" if encoder.target.loss.has_corner else outcome: lift}
    if "class" in lift:
        gaps = (lift["new"] - lift["old"]).abs().groupby(lift["class"], sort=False).mean()
        largest = gaps.nlargest(MAX_CLASSES).index
        parts = {f"share of {name} = {own}": lift[lift["class"] == own] for own in largest}
    elif classes := encoder.target.classes:
        parts = {f"share of {name} = {classes.labels[1]}": lift}
    draws = [partial(draw_lift, lift=own, outcome=outcome) for outcome, own in parts.items()]
    yield html.note(_LIFT)
    yield html.grid([html.figure(draw, "", wide=len(draws) == 1) for draw in draws])


def _name(term: Component, labels: Mapping[str, str]) -> str:
    return term_name(labels.get(part, part) for part in term.parts)


def _terms(found: Differences, labels: Mapping[str, str]) -> Iterator[str]:
    line: Any
    rows = []
    for line in found.terms[:MAX_LINES].itertuples():
        pair = found.pairs[line.Index]
        shares = [f"{term.importance:.1%}" if term else "–" for term in pair]
        rows.append([_name(pair.term, labels), line.status, *shares, figure_text(line.change, 2)])
    if rows:
        more = f" {len(rows)} of {len(found.terms)} are shown." * (len(rows) < len(found.terms))
        yield html.table(["Term", "", "Old share", "New share", "Change"], rows, _TERMS + more)


def _present(found: Differences, pair: Pair) -> dict[str, tuple[Side, Component]]:
    sides = zip(("old", "new"), (found.old, found.new), pair, strict=True)
    return {which: (side, term) for which, side, term in sides if term}


def _feature(side: Side, term: Component) -> Feature:
    return side.model.encoder.features[side.model.encoder.names.index(term.parts[0])]


def _curves(found: Differences, labels: Mapping[str, str]) -> Iterator[str]:
    """A main effect is overlaid if both models read its column alike, on the same scale."""
    overlaid, apart = list[Pair](), list[Pair]()
    for pair in found.pairs.values():
        kinds = {_feature(*own).value_kind for own in _present(found, pair).values()}
        is_alike = found.share_a_scale and len(pair.term.parts) == len(kinds) == 1
        (overlaid if is_alike else apart).append(pair)
    if overlaid:
        yield html.note("Largest change first. Each curve is centred on these rows.")
    yield html.grid([_overlay(found, pair, labels) for pair in overlaid[:MAX_CURVES]])
    most = MAX_APART if found.share_a_scale else MAX_CURVES // 2
    figures = []
    for pair in sorted(apart[:most], key=lambda own: not all(own)):  # so that pairs lie abreast
        for which, (side, term) in _present(found, pair).items():
            own = {k: v for k, v in labels.items() if side.model.encoder.places_of(k)}
            draw = partial(plot_term, side.model, term, labels=own)
            caption = f"The {which} model." if all(pair) else f"Only in the {which} model."
            figures.append(
                html.figure(draw, caption, len(term.parts) + len(side.predicted[1:2]) > 2)
            )
    yield html.grid(figures)
    if rest := len(overlaid[MAX_CURVES:]) + len(apart[most:]):
        yield html.note(f"Not drawn: {counted(rest, 'more term')}.")


def _overlay(found: Differences, pair: Pair, labels: Mapping[str, str]) -> str:
    """Of many classes, the one whose curve has moved most."""
    present, curves, gaps = _present(found, pair), {}, []
    effects = [side.effects[term.name] for side, term in present.values()]
    output = int((effects[0] - (effects[1] if all(pair) else 0)).var(axis=1).argmax())
    for which, (side, term) in present.items():
        feature, table = (
            _feature(side, term),
            tables.banded_table(side.model.by_output[output], term),
        )
        curve = table.set_axis(["at", "effect", "low", "high"], axis=1)
        curve[["effect", "low", "high"]] -= side.effects[term.name][output].mean()
        if has_levels(feature):
            curve["at"] = curve["at"].fillna(MISSING)
        else:  # a missing number and a code such as -999 have no place along the curve
            axis = side.model.profile.axes[side.model.encoder.names.index(feature.name)]
            is_apart = curve["at"].isna() | (
                curve["at"].isin(axis.codes) if len(axis.codes) else False
            )
            for at, effect in curve.loc[is_apart, ["at", "effect"]].itertuples(index=False):
                value = "Missing" if pd.isna(at) else feature.spelled(at)
                gaps.append(f"{value}, {which}: {figure_text(effect, 2)}.")
            curve = curve[~is_apart]
        curves[which] = curve.drop_duplicates("at")

    def draw(ax: Axes) -> None:
        name, scale = (
            labels.get(feature.name, feature.name),
            side.model.by_output[output].score_name,
        )
        draw_curves(ax, curves, name, scale, has_levels(feature))
        if ticks := feature.ticks():
            ax.set_xticks(list(ticks), list(ticks.values()), fontsize="small")
        elif (number := feature.number) and number.warp and feature.value_kind == "number":
            spread_out(ax, number.warp.inner, pd.concat(curves.values())["at"].to_numpy(float))

    only = [] if all(pair) else [f"Only in the {which} model."]
    return html.figure(draw, " ".join([*only, *gaps]))
