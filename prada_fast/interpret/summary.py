"""The model as a few lines of text."""

import unicodedata

from prada_fast.data.features.dates import DateFeature
from prada_fast.data.features.encoder import Encoder, Feature
from prada_fast.data.features.sites import RunFeature, SiteFeature
from prada_fast.interpret.additive import AdditiveModel
from prada_fast.interpret.components import Component, by_importance
from prada_fast.interpret.profile import number_of

MAX_NAMES_SHOWN = 30


class Text(str):
    """Text that a notebook or prompt shows as it prints, without quotes and escapes."""

    def __repr__(self) -> str:
        return str(self)


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def printable(text: str) -> str:
    """Spell out control characters, so that a column's name cannot drive the terminal."""
    return "".join(
        c if c.isprintable() or unicodedata.category(c) == "Zs" else repr(c)[1:-1] for c in text
    )


def listed(names: list[str]) -> str:
    rest = len(names) - MAX_NAMES_SHOWN
    return ", ".join(names[:MAX_NAMES_SHOWN]) + (f" and {rest:,} more" if rest > 0 else "")


def unused_features(model: AdditiveModel) -> list[str]:
    used = {name for term in model.described for name in term.features}
    features = model.encoder.features
    return [
        f.name
        for f in features
        if f.name not in used and not isinstance(f, SiteFeature | RunFeature)
    ]


def remark_on(model: AdditiveModel, term: Component) -> str:
    if term not in model.described[: model.n_components]:
        return "drawn out of interactions"
    if term.slope is None:
        return ""
    if sum(term.features[0] in other.features for other in model.described) > 1:
        return "a line, plus a part drawn out of interactions"  # so its slope alone would mislead
    return f"linear, slope {term.slope:.4g}"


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
    for term in by_importance(model.described):
        line = f"{term.importance:10.1%}  {term.n_units:5d}  {term.name}  {remark_on(model, term)}"
        lines.append(line.rstrip())
    closing = []
    if site := encoder.site:
        closing.append(
            f"Offsets for {counted(len(site.levels), 'level')} of {site.name}: sd {site.sd:.4g}"
        )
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


def describe_features(encoder: Encoder) -> list[str]:
    """Say how each column was understood."""
    groups: dict[str, list[str]] = {}
    for feature in encoder.features:
        kind, detail = _kind_and_detail(feature)
        groups.setdefault(kind, []).append(feature.name + (f" ({detail})" if detail else ""))
    return [f"{kind}: {listed(names)}" for kind, names in groups.items()]


def _kind_and_detail(feature: Feature) -> tuple[str, str]:
    if isinstance(feature, RunFeature):
        return "Starts of AR(1) runs", ""
    if number := number_of(feature):
        detail = f"{number.missing_share:.1%} missing" if number.missing_share else ""
        kind = "Dates" if isinstance(feature, DateFeature) else "Numbers"
        return kind if feature.roles else "Constant", detail
    kind = "Random effect" if isinstance(feature, SiteFeature) else "Categories"
    return kind, counted(len(getattr(feature, "levels", ())), "level")
