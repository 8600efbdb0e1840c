"""The model in plain sentences. They are text, and the page escapes them."""

import numpy as np
import pandas as pd

from prada_fast.data.features.base import Feature
from prada_fast.interpret import tables
from prada_fast.interpret.additive import AdditiveModel
from prada_fast.interpret.components import Component
from prada_fast.interpret.evaluation import Evaluation
from prada_fast.interpret.scales import ratio_name
from prada_fast.interpret.summary import (
    cancelling_groups,
    cancelling_sentence,
    constraint_lines,
    fitting_lines,
    ratio_text,
    unused_features,
)
from prada_fast.network import Array
from prada_fast.text import amount, counted, listed

TRIMMED = 0.01  # of the rows at each end of a curve: too few to describe it by
TURN = 0.15  # of a curve's range: a smaller reversal is a wiggle


def overview(model: AdditiveModel) -> list[str]:
    encoder = model.encoder
    if not model.described:
        target = encoder.target.name
        sentences = [
            f"No column was found to predict {target}, so the model is {constant_text(model)}."
        ]
    else:
        shares = sorted(zip(model.feature_importances(), encoder.columns, strict=True))[::-1][:3]
        leaders = ", ".join(f"{name} ({share:.0%})" for share, name in shares if share)
        sentences = [
            f"The model predicts {model.score_phrase} by starting from {_start(model)} and adding "
            f"{counted(len(model.described), 'term')}, each of "
            "which averages zero. It was fitted to "
            f"{counted(model.n_rows, 'row')}.",
            *_scale(model),
            f"The columns that matter most: {leaders}.",
        ]
        sentences += [cancelling_sentence(*pair) for pair in cancelling_groups(model)]
        if model.loss.is_least_squares and not model.terms.cancelling and _terms_cancel(model):
            sentences.append(
                "Some columns move together, and their terms partly cancel. Read those terms as a "
                "group: each looks larger alone than it is."
            )
        if unused := unused_features(model):
            sentences.append(f"Not used: {listed(unused)}.")
    sentences += [f"{line}." for line in constraint_lines(encoder)]
    if encoder.offset:
        sentences.append(f"The offset {encoder.offset.name} is added as it is.")
    if (floor := encoder.target.floor) is not None:
        sentences.append(f"A sum under {amount(floor)} is predicted as {amount(floor)}.")
    if encoder.site:
        name, sd = encoder.site.name, amount(encoder.site.sd)
        sentences.append(f"Each {name} also has an offset of its own, typically ±{sd}.")
    if encoder.runs:
        sentences.append(
            f"Errors of consecutive rows have a correlation of {encoder.runs.rho:.2f}."
        )
    return sentences + [f"{line}." for line in fitting_lines(model)]


def _start(model: AdditiveModel) -> str:
    return "a constant for each class" if model.has_many_classes else amount(model.intercept, 4)


def constant_text(model: AdditiveModel) -> str:
    if model.loss.link_name == "identity":
        return f"the constant {amount(model.intercept, 4)}"
    if model.has_many_classes:
        return "a constant for each class"
    mean = amount(float(model.loss.inverse_link(np.array(model.intercept))), 4)
    return f"the constant {'probability ' * model.loss.is_for_classes}{mean}"


def _scale(model: AdditiveModel) -> list[str]:
    if not (ratio := ratio_name(model.encoder)):
        return []
    what = "odds" if model.loss.is_for_classes else "rate" if model.encoder.exposure else "mean"
    sentence = (
        f"Adding 0.69 on that scale doubles the {what}. The pictures also mark each effect as "
        f"such a factor, the {ratio}."
    )
    if model.has_many_classes:
        sentence += (
            " A class's odds are against the geometric mean of all the classes' probabilities."
        )
    elif exposure := model.encoder.exposure:
        sentence += f" A prediction is the rate times {exposure.name}."
    return [sentence]


def calibration(model: AdditiveModel) -> str:
    if model.loss.is_for_classes:
        return "Calibration, by tenths of the rows. Sound probabilities lie near the diagonal."
    if model.loss.has_corner:
        return "Coverage, by tenths of the rows. It should lie near the line for each."
    return "Observed against expected, by tenths of the rows. The points should follow the line."


def _span(model: AdditiveModel, effect: float) -> str:
    ratio = ratio_name(model.encoder)
    return amount(abs(effect)) + (f" ({ratio} {ratio_text(effect)})" if ratio else "")


def _terms_cancel(model: AdditiveModel) -> bool:
    """A model of format 1 does not know which terms."""
    sd = model.evaluation.sd / model.encoder.target.scale.spread if model.evaluation else 1.0
    return bool(model.terms.variances.sum() > 1.5 * sd**2)


def accuracy(evaluation: Evaluation) -> str:
    rows = counted(evaluation.n_rows, "row")
    if evaluation.held:
        return f"Measured on {evaluation.held}, by a fit that had seen none of those {rows}."
    return {
        "held-out": f"Measured on {rows} that were drawn at random and held out of a fit.",
        "given": f"Measured on the {rows} given for this report. If the model was trained on them, "
        "these figures flatter it.",
        "training": (
            f"Measured on {rows} that the model was trained on, so these figures flatter it."
        ),
    }[evaluation.rows]


def sentence(model: AdditiveModel, term: Component) -> str:
    place = model.described.index(term)
    own = model.by_output[model.strongest_output([place])]
    effect = _effect(own, own.described[place])
    effect = effect if own is model else f"Largest for {own.class_label}. {effect}"
    if not term.cancels_with:
        return effect
    others = listed(list(term.cancels_with))
    return f"Do not read this alone: it is partly cancelled by {others}. {effect}"


def _effect(model: AdditiveModel, term: Component) -> str:
    if len(term.parts) > 1:
        *others, last = term.parts
        sd = model.terms.variances[model.described.index(term)] ** 0.5
        size = amount(model.encoder.target.scale.spread * sd, 2)
        return (
            f"{', '.join(others)} and {last} act together, typically by "
            f"±{size} beyond their separate effects."
        )
    name, table = term.parts[0], tables.term_table(model, term)
    place = model.encoder.names.index(name)
    values, effect = table.iloc[:, 0], table.iloc[:, 1].to_numpy()
    if not model.encoder.features[place].number:
        ends = values.iloc[[effect.argmin(), effect.argmax()]]
        low, high = ("(missing)" if level is None else level for level in ends)
        span = _span(model, np.ptp(effect))
        return f"Highest for {high} and lowest for {low}; they differ by {span}."
    if (feature := model.encoder.features[place]).ticks():
        top, bottom = (feature.spelled(values[end]) for end in (effect.argmax(), effect.argmin()))
        span = _span(model, np.ptp(effect))
        at = "for" if model.profile.axes[place].discrete else "around"
        return f"Highest {at} {top} and lowest {at} {bottom}; they differ by {span}."
    apart = [own.value for own in feature.number.common] if feature.number else []
    is_apart = np.isin(feature.points_of(values), apart)
    sentences = [_curve(model, term, values[~is_apart], effect[~is_apart])]
    for value, own in zip(values[is_apart], effect[is_apart], strict=True):
        sentences.append(f"At exactly {value:.10g}, the effect is {amount(own)}.")
    return " ".join(sentences)


def _curve(model: AdditiveModel, term: Component, values: pd.Series, effect: Array) -> str:
    feature = model.encoder.features[place := model.encoder.names.index(name := term.parts[0])]
    if term.slope is not None and sum(name in other.parts for other in model.described) == 1:
        step = "day" if values.dtype.kind == "M" else f"unit of {name}"
        way = "more" if term.slope > 0 else "less"
        ratio = ratio_name(model.encoder)
        factor = f" ({ratio} {ratio_text(term.slope)})" if ratio else ""
        return f"A straight line: {amount(abs(term.slope))} {way} for each {step}{factor}."
    axis = model.profile.axes[place]
    # A date that is one feature may go through many cycles, and has no one shape.
    if (values.dtype.kind == "M" and name == feature.column) or len(axis.centers) < 2:
        return f"It varies over a span of {_span(model, np.ptp(effect))}."
    apart = [own.value for own in feature.number.common] if feature.number else []
    shares = axis.shares * ~np.isin(axis.centers, apart)
    reached = np.cumsum(shares) / shares.sum()
    low, high = axis.centers[np.searchsorted(reached, [TRIMMED, 1 - TRIMMED])]
    points = feature.points_of(values)
    common = (low <= points) & (points <= high) if low < high else ~np.isnan(points)
    return _shape(model, feature, points[common], effect[common])


def _shape(model: AdditiveModel, feature: Feature, values: Array, effect: Array) -> str:
    is_time, name = feature.value_kind == "date", feature.column
    span = np.ptp(effect)
    falls_back = (np.maximum.accumulate(effect) - effect).max() > TURN * span
    climbs_back = (effect - np.minimum.accumulate(effect)).max() > TURN * span
    if falls_back and climbs_back:
        ends = values[[effect.argmax(), effect.argmin()]]
        top, bottom = map(feature.spelled, ends)
        return (
            f"Highest where {name} is near {top} and lowest near "
            f"{bottom}; they differ by {_span(model, span)}."
        )
    way, change = ("Falls", -span) if falls_back else ("Rises", span)
    if is_time:
        first, last = map(feature.spelled, values[[0, -1]])
        return f"{way} by {_span(model, change)} from {first} to {last}."
    return f"{way} as {name} grows, by {_span(model, change)} over its usual range."
