"""The table of the terms that the user required, with their intervals."""

import math
from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from prada_fast.interpret.components import Component, by_importance
from prada_fast.interpret.contrasts import contrast, is_line, two_values
from prada_fast.interpret.scales import ratio_name
from prada_fast.interpret.summary import interval_digits, ratio_text
from prada_fast.report.measures import TextTable
from prada_fast.report.names import Names
from prada_fast.text import amount

LEVEL = 0.95
MAX_LEVELS = 12  # of a category: its commonest
STOPS = 0.1, 0.5, 0.9  # quantiles to give a curve's changes between: its ends alone would hide a U


def required_terms(names: Names) -> TextTable:
    model, rows = names.model, []
    ratio = ratio_name(model.encoder)
    for term in by_importance(own for own in model.described if own.is_required):
        if len(term.parts) > 1 or not (changes := list(_changes(names, term))):
            rows.append([names.term(term.parts), "see its picture", *["–"] * (2 + bool(ratio))])
            continue
        for change, start, end, steps in changes:
            found = contrast(model, term.parts[0], start, end, None, LEVEL)
            for own, (_, measures) in zip(model.by_output, found.items(), strict=True):
                effect, error, low, high = (measures.iloc[:4] / steps).tolist()
                digits, is_known = interval_digits(effect, error), math.isfinite(error)
                row = [
                    names.term(term.parts),
                    change + (f", for {own.class_label}" if model.has_many_classes else ""),
                    amount(effect, digits),
                    f"{amount(low, digits)} to {amount(high, digits)}" if is_known else "–",
                ]
                limits = f" ({ratio_text(low)} to {ratio_text(high)})" if is_known else ""
                rows.append(row + [ratio_text(effect) + limits] * bool(ratio))
    header = ["Term", "Change", "Effect", "95% interval"]
    return TextTable(header + ([ratio.capitalize()] if ratio else []), rows)


def _changes(names: Names, term: Component) -> Iterator[tuple[str, object, object, float]]:
    """Yield what to call each, its two values, and the number of steps between them."""
    model = names.model
    place = model.encoder.names.index(term.parts[0])
    feature, axis = model.encoder.features[place], model.profile.axes[place]
    if not feature.number:
        commonest = np.argsort(-axis.shares, kind="stable")[:MAX_LEVELS]
        base, *others = feature.values_at(axis.centers[commonest[axis.shares[commonest] > 0]])
        for level in others:
            yield f"{level or '(missing)'} against {base or '(missing)'}", base, level, 1
        return
    if values := two_values(model, place):
        yield f"{values[1]:.10g} against {values[0]:.10g}", values[0], values[1], 1
        return
    reached = np.cumsum(axis.shares * ~np.isin(axis.centers, axis.codes))
    points = np.unique(axis.centers[np.searchsorted(reached, np.multiply(STOPS, reached[-1]))])
    points = points if len(points) > 1 else np.unique(axis.centers[[0, -1]])
    for (low, start), (high, end) in pairwise(zip(points, feature.values_at(points), strict=True)):
        if is_line(model, model.described.index(term)):
            step = "day" if feature.value_kind == "date" else "unit"
            yield f"one {step} more", start, end, high - low
            return
        yield f"from {feature.spelled(low)} to {feature.spelled(high)}", start, end, 1
