"""The model as Python source that defines predict(X)."""

import numpy as np

from prada_fast.data.features.layout import FLAG_SCALE
from prada_fast.data.features.scale import Scale
from prada_fast.interpret.additive import AdditiveModel
from prada_fast.network import Array, Network
from prada_fast.text import printable

_PREAMBLE = '''import unicodedata

import numpy as np
import pandas as pd


def label(value):
    if pd.isna(value):
        return None
    is_whole = isinstance(value, float | np.floating) and value == int(value)
    text = str(int(value) if is_whole else value)
    if hasattr(value, "year"):
        return text.removesuffix(" 00:00:00")
    return unicodedata.normalize("NFC", text)


def numbers(column):
    return column.dt.total_seconds() if column.dtype.kind == "m" else column


def dates(column):
    is_period = isinstance(column.dtype, pd.PeriodDtype)
    return column.dt.to_timestamp() if is_period else pd.to_datetime(column, format="ISO8601")


def lookup(column, table):
    return np.array([table.get(label(value), 0.0) for value in column])


def predict(X):
    """X is a DataFrame in the original units, with NaN where a value is missing."""'''
_CLASSIFIER = """

def predict_proba(X):
    scores = decision_function(X)
    scores = scores if scores.ndim == 2 else np.column_stack([0 * scores, scores])
    odds = np.exp(scores - scores.max(axis=1, keepdims=True))
    return odds / odds.sum(axis=1, keepdims=True)


def predict(X):
    return pd.Series({labels!r}).to_numpy()[predict_proba(X).argmax(axis=1)]
"""
_DATE_PARTS = {
    "day": "({0} - pd.Timestamp(0)) / pd.Timedelta(days=1)",
    "day of year": "{0}.dt.day_of_year",
    "day of week": "{0}.dt.day_of_week",
    "hour of day": "({0} - {0}.dt.normalize()) / pd.Timedelta(hours=1)",
}


class _Python:
    """The `Language` of pandas and NumPy. Names and levels appear only as string literals."""

    def __init__(self) -> None:
        self.lines: list[str] = []

    def numbers(self, name: str) -> str:
        return f"numbers(X[{name!r}])"

    def dates(self, name: str, zone: str | None) -> str:
        moved = f"time.dt.tz_convert({zone!r})" if zone else "time"
        self.lines.append(f"time = dates(X[{name!r}])")
        self.lines.append(f"time = {moved}.dt.tz_localize(None) if time.dt.tz else time")
        return "time"

    def date_part(self, dates: str, part: str) -> str:
        return f"({_DATE_PARTS[part].format(dates)})"

    def lookup(self, name: str, table: dict[str | None, float]) -> str:
        return f"lookup(X[{name!r}], {table!r})"

    def clipped(self, values: str, low: float, high: float, fill: float) -> str:
        return f"{values}.to_numpy(float, na_value={fill!r}).clip({low!r}, {high!r})"

    def scaled(self, values: str, scale: Scale) -> str:
        return f"({values} - {scale.center!r}) / {scale.spread!r}"

    def asinh(self, values: str) -> str:
        return f"np.arcsinh({values})"

    def missing_flag(self, values: str, share: float) -> str:
        return f"{FLAG_SCALE} * ({values}.isna().to_numpy() - {share!r})"


def python_source(model: AdditiveModel) -> str:
    encoder, layout, network = model.encoder, model.encoder.layout, model.structure.network
    used = network.mask.any(axis=1) | network.slope_mask
    lines = (python := _Python()).lines
    for place, feature in enumerate(encoder.features):
        columns = np.flatnonzero(layout.feature_of == place)
        if used[columns].any():
            expressions = zip(columns, feature.expressions(python), strict=True)
            lines += [f"x{column} = {text}" for column, text in expressions if used[column]]
    scale, site = encoder.target.scale, encoder.site
    lines += ["scores = []"] * model.has_many_classes
    for output, terms in enumerate(model.all_terms):
        lines.append(f"f = np.full(len(X), {terms.network.b2!r})")
        for component, features in zip(model.described, layout.components(network), strict=False):
            lines += [
                f"# {printable(component.name)}",
                *_term_lines(layout.part(terms.network, [features])),
            ]
        score = f"{scale.center!r} + {scale.spread!r} * f"
        if site:
            score += f" + {site.lookup_expression(python, site.offsets[output])}"
        lines += [f"scores.append({score})"] * model.has_many_classes
    if classes := encoder.target.classes:
        lines.append(f"return {'np.transpose(scores)' if model.has_many_classes else score}")
        head, labels = "decision_function", classes.plain_values
        tail = _CLASSIFIER.format(labels=labels)
    else:
        result = f"np.exp({score})" if model.loss.link_name == "log" else score
        if encoder.exposure:
            result += f" * {python.numbers(encoder.exposure.name)}.to_numpy(float)"
        lines.append(f"return {result}")
        head, tail = "predict", ""
    return "\n    ".join([_PREAMBLE.replace("def predict(", f"def {head}("), *lines]) + "\n" + tail


def _term_lines(part: Network) -> list[str]:
    def weighted(weights: Array) -> str:
        return " + ".join(f"{float(weights[c])!r} * x{c}" for c in np.flatnonzero(weights))

    units = zip(part.w1.T, part.b1.tolist(), part.w2.tolist(), strict=True)
    lines = [f"f += {w2!r} * np.tanh({weighted(w1)} + {b1!r})" for w1, b1, w2 in units]
    return lines + [f"f += {weighted(part.slopes)}"] * bool(part.slope_mask.any())
