"""The model in plain sentences. They are text, and the page escapes them."""

import numpy as np

from prada_fast.interpret import grids
from prada_fast.interpret.additive import AdditiveModel
from prada_fast.interpret.components import Component
from prada_fast.interpret.evaluation import Evaluation
from prada_fast.interpret.summary import cancelling_sentence, unused_features
from prada_fast.network import Array
from prada_fast.text import amount, counted, listed

TRIMMED = 0.01  # of the rows at each end of a curve: too few to describe it by
TURN = 0.15  # of a curve's range: a smaller reversal is a wiggle


def overview(model: AdditiveModel) -> list[str]:
    encoder, start = model.encoder, amount(model.intercept, 4)
    if not model.described:
        target = encoder.target_name
        sentences = [
            f"No column was found to predict {target}, so the model is the constant {start}."
        ]
    else:
        shares = sorted(zip(model.feature_importances(), encoder.names, strict=True))[::-1][:3]
        leaders = ", ".join(f"{name} ({share:.0%})" for share, name in shares if share)
        sentences = [
            f"The model predicts {encoder.target_name} by starting from {start} and adding "
            f"{counted(len(model.described), 'term')}, each of "
            "which averages zero. It was fitted to "
            f"{counted(model.n_rows, 'row')}.",
            f"The columns that matter most: {leaders}.",
        ]
        sentences += [cancelling_sentence(model, group) for group in model.terms.cancelling]
        if not model.terms.cancelling and _terms_cancel(model):
            sentences.append(
                "Some columns move together, and their terms partly cancel. Read those terms as a "
                "group: each looks larger alone than it is."
            )
        if unused := unused_features(model):
            sentences.append(f"Not used: {listed(unused)}.")
    if encoder.site:
        name, sd = encoder.site.name, amount(encoder.site.sd)
        sentences.append(f"Each {name} also has an offset of its own, typically ±{sd}.")
    if encoder.runs:
        sentences.append(
            f"Errors of consecutive rows have a correlation of {encoder.runs.rho:.2f}."
        )
    return sentences


def _terms_cancel(model: AdditiveModel) -> bool:
    """A model of format 1 does not know which terms."""
    sd = model.evaluation.sd / model.encoder.target_scale.spread if model.evaluation else 1.0
    return bool(model.terms.variances.sum() > 1.5 * sd**2)


def accuracy(evaluation: Evaluation) -> str:
    rows = counted(evaluation.n_rows, "row")
    return {
        "held-out": f"Measured on {rows} that were drawn at random and held out of a fit.",
        "given": f"Measured on the {rows} given for this report. If the model was trained on them, "
        "these figures flatter it.",
        "training": (
            f"Measured on {rows} that the model was trained on, so these figures flatter it."
        ),
    }[evaluation.rows]


def sentence(model: AdditiveModel, term: Component) -> str:
    if not term.cancels_with:
        return _effect(model, term)
    others = listed(list(term.cancels_with))
    return f"Do not read this alone: it is partly cancelled by {others}. {_effect(model, term)}"


def _effect(model: AdditiveModel, term: Component) -> str:
    if len(term.features) > 1:
        *others, last = term.features
        sd = model.terms.variances[model.described.index(term)] ** 0.5
        size = amount(model.encoder.target_scale.spread * sd, 2)
        return (
            f"{', '.join(others)} and {last} act together, typically by "
            f"±{size} beyond their separate effects."
        )
    name, table = term.features[0], grids.term_table(model, term)
    place = model.encoder.names.index(name)
    values, effect = table.iloc[:, 0], table.iloc[:, 1].to_numpy()
    if not model.encoder.features[place].number:
        ends = values.iloc[[effect.argmin(), effect.argmax()]]
        low, high = ("(missing)" if level is None else level for level in ends)
        return f"Highest for {high} and lowest for {low}; they differ by {amount(np.ptp(effect))}."
    if term.slope is not None and sum(name in other.features for other in model.described) == 1:
        step = "day" if values.dtype.kind == "M" else f"unit of {name}"
        way = "more" if term.slope > 0 else "less"
        return f"A straight line: {amount(abs(term.slope))} {way} for each {step}."
    axis = model.profile.axes[place]
    if values.dtype.kind == "M" or len(axis.centers) < 2:
        return f"It varies over a span of {amount(np.ptp(effect))}."
    reached = np.cumsum(axis.shares) / axis.shares.sum()
    low, high = axis.centers[np.searchsorted(reached, [TRIMMED, 1 - TRIMMED])]
    common = values.between(low, high).to_numpy() if low < high else values.notna().to_numpy()
    return _shape(name, values.to_numpy()[common], effect[common])


def _shape(name: str, values: Array, effect: Array) -> str:
    span = np.ptp(effect)
    falls_back = (np.maximum.accumulate(effect) - effect).max() > TURN * span
    climbs_back = (effect - np.minimum.accumulate(effect)).max() > TURN * span
    if falls_back and climbs_back:
        ends = values[[effect.argmax(), effect.argmin()]]
        top, bottom = (amount(end, 4 if abs(end) >= 100 else 3) for end in ends)
        return (
            f"Highest where {name} is near {top} and lowest near "
            f"{bottom}; they differ by {amount(span)}."
        )
    way = "Falls" if falls_back else "Rises"
    return f"{way} as {name} grows, by {amount(span)} over its usual range."
