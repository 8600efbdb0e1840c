"""The model as a few lines of text."""

import math

from prada_fast.data.features.encoder import Encoder
from prada_fast.interpret.additive import AdditiveModel
from prada_fast.interpret.cancelling import CancellingGroup
from prada_fast.interpret.components import Component, visible_and_tiny
from prada_fast.text import Text, amount, counted, listed, printable

FAR = 10  # standard deviations from zero


def unused_features(model: AdditiveModel) -> list[str]:
    used = {name for term in model.described for name in term.features}
    return [f.name for f in model.encoder.features if f.name not in used and not f.parameter]


def remark_on(model: AdditiveModel, term: Component) -> str:
    if term.cancels_with:
        return "partly cancels: see below"
    if term not in model.described[: model.n_components]:
        return "drawn out of interactions"
    if term.slope is None:
        return ""
    if sum(term.features[0] in other.features for other in model.described) > 1:
        return "a line, plus a part drawn out of interactions"  # so its slope alone would mislead
    return f"linear, slope {term.slope:.4g}"


def cancelling_sentence(model: AdditiveModel, group: CancellingGroup) -> str:
    names, spread = (
        [model.described[t].name for t in group.terms],
        model.encoder.target_scale.spread,
    )
    alone = amount(spread * model.terms.variances[group.terms[0]] ** 0.5, 2)
    sentence = (
        f"{listed(names)} partly cancel, so read them together. {names[0]} alone is typically "
        f"±{alone}, and their joint effect ±{amount(spread * group.variance**0.5, 2)}"
    )
    if group.joint and group.joint.slopes:
        pieces = [
            f"{_signed(spread * slope, 4)}·{model.encoder.names[feature]}"
            for feature, slope in group.joint.slopes.items()
        ]
        sentence += f", roughly a constant {' '.join(pieces)}"
    return sentence + "."


def summarise(model: AdditiveModel) -> Text:
    encoder, evaluation = model.encoder, model.evaluation
    lines = [
        f"{encoder.target_name}: {counted(model.n_components, 'component')}, "
        f"{counted(model.terms.network.n_units, 'unit')}, fitted to {counted(model.n_rows, 'row')}",
        "",
        "importance  units  term"
        if model.described
        else "No feature was selected: the model is a constant.",
    ]
    visible, tiny = visible_and_tiny(model.described)
    for term in visible:
        line = f"{term.importance:10.1%}  {term.n_units:5d}  {term.name}  {remark_on(model, term)}"
        lines.append(line.rstrip())
    if tiny:
        share, units = sum(term.importance for term in tiny), sum(term.n_units for term in tiny)
        lines.append(
            f"{share:10.2%}  {units:5d}  too small to see: {listed([t.name for t in tiny])}"
        )
    closing = [cancelling_sentence(model, group) for group in model.terms.cancelling]
    if site := encoder.site:
        closing.append(f"Offsets for {site.detail()} of {site.name}: sd {site.sd:.4g}")
    if encoder.runs:
        closing.append(f"AR(1) errors: rho {encoder.runs.rho:.3f}")
    if model.described and (unused := unused_features(model)):
        closing.append(f"Not used: {listed(unused)}")
    if evaluation and evaluation.rows == "held-out":
        ours, linear = evaluation.r2(evaluation.rmse), evaluation.r2(evaluation.linear_rmse)
        closing.append(
            f"Held-out R²: {ours:.4f} on {evaluation.n_rows:,} rows (a linear model: {linear:.4f})"
        )
    return Text("\n".join(map(printable, lines + [""] * bool(closing) + closing)))


def short_formula(model: AdditiveModel) -> str:
    """The components, with each line's slope. The intercept is that of the lines as written."""
    encoder, pieces, constant = model.encoder, [], model.intercept
    for component in model.components:
        feature = encoder.features[encoder.names.index(component.features[0])]
        number = feature.number if feature.value_kind == "number" else None
        if component.slope is None or number is None or number.missing_share:
            pieces.append(f" + {component.name}")
            continue
        mean = float(model.terms.raw_means[model.described.index(component)])
        # Four digits of a slope say little about a year or a timestamp, so count from near it.
        center, spread = number.scale.center, number.scale.spread
        origin = round(center, -math.ceil(math.log10(spread))) if abs(center) > FAR * spread else 0
        constant += component.slope * (origin - center) - mean * encoder.target_scale.spread
        name = f"({feature.name} {_signed(-origin, 15)})" if origin else feature.name
        pieces.append(f" {_signed(component.slope, 4)}·{name}")
    if encoder.site:
        pieces.append(f" + offset({encoder.site.name})")
    return printable(f"{encoder.target_name} = {constant:.4g}{''.join(pieces)}")


def _signed(value: float, digits: int) -> str:
    return f"{'−' if value < 0 else '+'} {abs(value):.{digits}g}"


def describe_features(encoder: Encoder) -> list[str]:
    """Say how each column was understood."""
    groups: dict[str, list[str]] = {}
    for feature in encoder.features:
        kind = "Constant" if feature.number and not feature.roles else feature.heading
        detail = feature.detail()
        groups.setdefault(kind, []).append(feature.name + (f" ({detail})" if detail else ""))
    return [f"{kind}: {listed(names)}" for kind, names in groups.items()]
