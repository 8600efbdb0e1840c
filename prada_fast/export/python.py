"""The model as an equation: a short one to read, and a full one to run."""

import math

import numpy as np

from prada_fast.data.features.categories import CategoryFeature
from prada_fast.data.features.dates import DateFeature
from prada_fast.data.features.encoder import Feature
from prada_fast.data.features.layout import FLAG_SCALE
from prada_fast.data.features.numbers import NumberFeature
from prada_fast.data.features.scale import Scale
from prada_fast.data.features.scores import ScoredFeature
from prada_fast.interpret.additive import AdditiveModel
from prada_fast.interpret.components import by_importance
from prada_fast.interpret.summary import printable
from prada_fast.network import Array, Network

FAR = 10  # standard deviations from zero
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
_DATE_PARTS = {
    "day": "(time - pd.Timestamp(0)) / pd.Timedelta(days=1)",
    "day of year": "time.dt.day_of_year",
    "day of week": "time.dt.day_of_week",
    "hour of day": "(time - time.dt.normalize()) / pd.Timedelta(hours=1)",
}


def short_formula(model: AdditiveModel) -> str:
    """The components, with each line's slope. The intercept is that of the lines as written."""
    encoder, pieces, constant = model.encoder, [], model.intercept
    terms = model.terms
    for component in by_importance(model.described[: model.n_components]):
        feature = encoder.features[encoder.names.index(component.features[0])]
        if (
            component.slope is None
            or not isinstance(feature, NumberFeature)
            or feature.missing_share
        ):
            pieces.append(f" + {component.name}")
            continue
        mean = (
            float(terms.raw_means[model.described.index(component)]) * encoder.target_scale.spread
        )
        # Four digits of a slope say little about a year or a timestamp, so count from near it.
        center, spread = feature.scale.center, feature.scale.spread
        origin = round(center, -math.ceil(math.log10(spread))) if abs(center) > FAR * spread else 0
        constant += component.slope * (origin - center) - mean
        name = f"({feature.name} {_signed(-origin, 15)})" if origin else feature.name
        pieces.append(f" {_signed(component.slope, 4)}·{name}")
    if encoder.site:
        pieces.append(f" + offset({encoder.site.name})")
    return printable(f"{encoder.target_name} = {constant:.4g}{''.join(pieces)}")


def _signed(value: float, digits: int) -> str:
    return f"{'−' if value < 0 else '+'} {abs(value):.{digits}g}"


def full_formula(model: AdditiveModel) -> str:
    """Python source that defines predict(X). Names and levels appear only as string literals."""
    encoder, layout, network = model.encoder, model.encoder.layout, model.terms.network
    used = network.mask.any(axis=1) | network.slope_mask
    lines = []
    for place, feature in enumerate(encoder.features):
        columns = np.flatnonzero(layout.feature_of == place)
        if used[columns].any():
            lines += _feature_lines(feature, {f"x{c}": bool(used[c]) for c in columns})
    lines.append(f"f = np.full(len(X), {network.b2!r})")
    for component, features in zip(model.described, layout.components(network), strict=False):
        lines += [f"# {printable(component.name)}", *_term_lines(layout.part(network, [features]))]
    scale, site = encoder.target_scale, encoder.site
    result = f"return {scale.center!r} + {scale.spread!r} * f"
    if site:
        result += (
            f" + lookup(X[{site.name!r}], {dict(zip(site.levels, site.offsets, strict=True))!r})"
        )
    return "\n    ".join([_PREAMBLE, *lines, result]) + "\n"


def _term_lines(part: Network) -> list[str]:
    def weighted(weights: Array) -> str:
        return " + ".join(f"{float(weights[c])!r} * x{c}" for c in np.flatnonzero(weights))

    units = zip(part.w1.T, part.b1.tolist(), part.w2.tolist(), strict=True)
    lines = [f"f += {w2!r} * np.tanh({weighted(w1)} + {b1!r})" for w1, b1, w2 in units]
    return lines + [f"f += {weighted(part.slopes)}"] * bool(part.slope_mask.any())


def _feature_lines(feature: Feature, wanted: dict[str, bool]) -> list[str]:
    """`wanted` has a variable for each of the feature's columns, and whether anything reads it."""
    column, lines = f"X[{feature.name!r}]", []
    if isinstance(feature, NumberFeature):
        expressions = _number_columns(feature, f"numbers({column})")
    elif isinstance(feature, DateFeature):
        lines.append(f"time = dates({column})")
        moved = f"time.dt.tz_convert({feature.zone!r})" if feature.zone else "time"
        lines.append(f"time = {moved}.dt.tz_localize(None) if time.dt.tz else time")
        expressions = [
            e for p in feature.parts for e in _number_columns(p, f"({_DATE_PARTS[p.name]})")
        ]
    elif isinstance(feature, ScoredFeature):
        expressions = [
            f"lookup({column}, {dict(zip(feature.levels, feature.scores, strict=True))!r})"
        ]
    else:
        assert isinstance(feature, CategoryFeature)
        flags = (
            {s: FLAG_SCALE * ((j == i) - feature.shares[i]) for j, s in enumerate(feature.levels)}
            for i in feature.flagged
        )
        expressions = [f"lookup({column}, {table!r})" for table in flags]
    return lines + [
        f"{name} = {e}" for name, e in zip(wanted, expressions, strict=True) if wanted[name]
    ]


def _number_columns(number: NumberFeature, column: str) -> list[str]:
    def scaled(expression: str, scale: Scale) -> str:
        return f"({expression} - {scale.center!r}) / {scale.spread!r}"

    def clipped(low: float, high: float) -> str:
        return f"{column}.to_numpy(float, na_value={number.fill!r}).clip({low!r}, {high!r})"

    columns = [scaled(clipped(*number.bounds), number.scale)] * (number.low < number.high)
    if number.warp:
        inner = scaled(clipped(number.low, number.high), number.warp.inner)
        columns.append(scaled(f"np.arcsinh({inner})", number.warp.outer))
    flag = f"{FLAG_SCALE} * ({column}.isna().to_numpy() - {number.missing_share!r})"
    return columns + [flag] * (0 < number.missing_share < 1)
