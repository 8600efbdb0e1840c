"""The model as Python source that defines predict(X)."""

from collections.abc import Mapping, Sequence

from prada_fast.data.features.encoder import Encoder
from prada_fast.data.features.language import Function
from prada_fast.data.times import SECONDS_IN
from prada_fast.export.labels import missing_numbers, spelled
from prada_fast.export.recipe import ModelLanguage, Recipe, digits, finite
from prada_fast.interpret.additive import AdditiveModel
from prada_fast.network import Array, Network
from prada_fast.text import printable

_PREAMBLE = '''import unicodedata

import numpy as np
import pandas as pd

COLUMNS = {names!r}
MISSING = {missing!r}


def table(X):
    if isinstance(X, pd.DataFrame):
        by_label = set(X.columns) == set(range(X.shape[1]))
        X = X.sort_index(axis=1).add_prefix("x") if by_label else X.rename(columns=str)
        if set(COLUMNS) <= set(X.columns) or ({named} and not by_label):
            return X
    X = pd.DataFrame(X).infer_objects()
    if X.shape[1] != len(COLUMNS):
        raise ValueError(f"X has {{X.shape[1]}} columns, but needs {{COLUMNS}}")
    return X.set_axis(COLUMNS, axis=1)


def label(value):
    if pd.isna(value):
        return None
    is_whole = isinstance(value, float | np.floating) and value == int(value)
    text = str(int(value) if is_whole else value)
    if hasattr(value, "year"):
        return text.removesuffix(" 00:00:00")
    return unicodedata.normalize("NFC", text)


def lookup(column, table):
    return np.array([table.get(label(value), 0.0) for value in column])


def numbers(column, seconds=1):
    column = column.mask(column.isin(MISSING))
    text = column.dropna().astype(str) if column.dtype.kind in "mO" else None
    if text is not None and text.str.contains(":|day").any():
        text = text.str.replace(r"^(\\d+:\\d\\d)$", r"\\1:00", regex=True).to_numpy(object)
        values = np.full(len(column), np.nan)
        values[column.notna()] = pd.to_timedelta(text).total_seconds() / seconds
        return values
    return column.to_numpy(float, na_value=np.nan)


def dates(column, zone):
    is_period = isinstance(column.dtype, pd.PeriodDtype)
    time = column.dt.to_timestamp() if is_period else pd.to_datetime(column, format="ISO8601")
    return (time.dt.tz_convert(zone) if zone and time.dt.tz else time).dt.tz_localize(None)


def filled(values, fill):
    return np.where(np.isnan(values), fill, values)


def {head}(X):
    """X is a DataFrame or an array in the original units, with NaN where a value is missing."""
    X = table(X)'''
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
    "day": '({0} - pd.Timestamp(0).as_unit("s")) / pd.Timedelta(days=1)',
    "day of year": "{0}.dt.day_of_year",
    "day of leap year": "{0}.dt.day_of_year + (({0}.dt.month > 2) & ~{0}.dt.is_leap_year)",
    "day of week": "{0}.dt.day_of_week",
    "hour of day": "({0} - {0}.dt.normalize()) / pd.Timedelta(hours=1)",
}
LONGEST_SUM = 8  # in one statement: the compiler recurses into a long one


class _Python(ModelLanguage):
    """Names and levels appear only as string literals."""

    def __init__(self, encoder: Encoder) -> None:
        self.lines: list[str] = []
        self._dates: dict[str, str] = {}
        self._na_values, self._units, self._count = encoder.na_values, encoder.conventions.units, 0

    def named(self, values: str) -> str:
        if values.isidentifier():
            return values
        self._count += 1
        self.lines.append(f"v{self._count} = {values}")
        return f"v{self._count}"

    def numbers(self, name: str) -> str:
        seconds = SECONDS_IN.get(self._units.get(name, ""), 1)
        return self.named(f"numbers(X[{name!r}]{f', {seconds}' * (seconds > 1)})")

    def dates(self, name: str, zone: str | None) -> str:
        if name not in self._dates:  # each of a date's parts asks
            self._dates[name] = self.named(f"dates(X[{name!r}], {zone!r})")
        return self._dates[name]

    def date_part(self, dates: str, part: str) -> str:
        return self.named(f"({_DATE_PARTS[part].format(dates)}).to_numpy(float, na_value=np.nan)")

    def lookup(self, name: str, table: dict[str | None, float]) -> str:
        gap = {None: table[None]} if table.get(None) else {}
        return f"lookup(X[{name!r}], {spelled(table, self._na_values) | gap!r})"

    def indexed(self, table: Array, codes: str, is_shared: bool) -> str:
        values = f"np.array([{', '.join(digits(table))}], float)[{codes}.astype(int)]"
        return self.named(values) if is_shared else values

    def filled(self, values: str, fill: object) -> str:
        return f"filled({values}, {fill})"

    def is_missing(self, values: str) -> str:
        return f"np.isnan({values})"

    def clipped(self, values: str, low: float, high: float) -> str:
        return f"np.clip({values}, {finite(low)!r}, {finite(high)!r})"

    def linear(self, terms: Sequence[tuple[float, str]], constant: float = 0.0) -> str:
        parts = [values if factor == 1 else f"{factor!r} * {values}" for factor, values in terms]
        parts += [repr(constant)] * bool(constant or not parts)
        if len(parts) <= LONGEST_SUM:
            return f"({' + '.join(parts)})"
        total = self.named(f"0 + {parts[0]}")
        self.lines += [f"{total} += {part}" for part in parts[1:]]
        return total

    def apply(self, function: Function, values: str) -> str:
        return f"np.{function.replace('asinh', 'arcsinh')}({values})"

    def product(self, first: str, second: str) -> str:
        return f"{first} * {second}"

    def constant(self, value: float) -> str:
        return f"np.full(len(X), {value!r})"

    def part(self, network: Network, x: Mapping[int, str], title: str) -> str:
        self.lines.append(f"# {printable(title)}")
        return super().part(network, x, title)


def python_source(model: AdditiveModel) -> str:
    encoder, classes = model.encoder, model.encoder.target.classes
    recipe = Recipe(model, python := _Python(encoder))
    if not classes:
        result = recipe.mean()
    else:
        scores = recipe.scores()
        result = f"np.column_stack([{', '.join(scores)}])" if model.has_many_classes else scores[0]
    preamble = _PREAMBLE.format(
        names=encoder.columns,
        missing=[*encoder.na_values, *missing_numbers(encoder.na_values)],
        named=encoder.named,
        head="decision_function" if classes else "predict",
    )
    tail = _CLASSIFIER.format(labels=classes.plain_values) if classes else ""
    return "\n    ".join([preamble, *python.lines, f"return {result}"]) + "\n" + tail
