"""The model as one SELECT."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from prada_fast.data.features.encoder import Encoder
from prada_fast.data.features.language import Function
from prada_fast.data.times import SECONDS_IN
from prada_fast.errors import InputError
from prada_fast.export.calendar import CalendarLanguage
from prada_fast.export.dialects import DIALECTS, Dialect, identifier
from prada_fast.export.labels import missing_numbers, spelled
from prada_fast.export.recipe import Recipe, digits, finite
from prada_fast.interpret.additive import AdditiveModel
from prada_fast.network import Array, Network

BRANCHES = 16  # the most in one CASE or one sum: more make a tree, which is shallow and quick
MIN_EXPONENT = -600.0  # PostgreSQL raises an error where a result underflows


class _Value(NamedTuple):
    text: str
    step: int = 0  # the first that has all its inputs; 0 reads the user's table


def _literal(value: float) -> str:
    """With an exponent, DuckDB reads a double, and no one a whole number."""
    text = repr(finite(float(value)))
    return text if "e" in text else f"{text}e0"


class _Sql(CalendarLanguage):
    """Each step is a subquery that adds the named values whose inputs the step before has. The
    user's names appear only quoted, and their labels only as string literals."""

    def __init__(self, encoder: Encoder, dialect: Dialect) -> None:
        self._dialect, self._na_values = dialect, encoder.na_values
        self._units = encoder.conventions.units
        self._named: dict[str, _Value] = {}
        self._steps: list[list[str]] = [[]]

    def named(self, values: _Value) -> _Value:
        if values.step and values.text.isidentifier():
            return values
        if values.text not in self._named:
            name = f"v{len(self._named) + 1}"
            self._steps += [[]] * (values.step == len(self._steps))
            self._steps[values.step].append(f"{values.text} AS {name}")
            self._named[values.text] = _Value(name, values.step + 1)
        return self._named[values.text]

    @staticmethod
    def _made(text: str, *inputs: _Value) -> _Value:
        return _Value(text, max((own.step for own in inputs), default=1))

    def raw(self, text: str) -> _Value:
        return self.named(_Value(text))

    @staticmethod
    def column(name: str) -> str:
        """Alone, a quoted name that SQLite cannot find would be taken for a string."""
        return f"t.{identifier(name)}"

    def numbers(self, name: str) -> _Value:
        column = self.column(name)
        text = self._dialect.number(column)
        if seconds := SECONDS_IN.get(self._units.get(name, "")):
            label = self._dialect.label(column)
            is_time = f"{label} LIKE '%:%' OR {label} LIKE '%day%'"
            time, plain = self._dialect.duration(label), self._dialect.number(label)
            text = f"CASE WHEN {is_time} THEN {time} / {_literal(seconds)} ELSE {plain} END"
        for value in missing_numbers(self._na_values):
            text = f"NULLIF({text}, {_literal(value)})"
        return self.raw(text)

    def seconds(self, name: str) -> _Value:
        return self.raw(self._dialect.seconds(self.column(name)))

    def utc_seconds(self, name: str) -> _Value:
        return self.raw(self._dialect.utc_seconds(self.column(name)))

    def lookup(self, name: str, table: dict[str | None, float]) -> _Value:
        dialect, text = self._dialect, self._dialect.label(self.column(name))
        is_padded = any(level != level.strip() for level in table if level)
        label = self.raw(f"{text if is_padded else f'TRIM({text})'} {dialect.by_bytes}")
        pairs = sorted(spelled(table, self._na_values).items(), key=lambda pair: pair[0].encode())

        def tree(own: list[tuple[str, float]]) -> str:
            if len(own) <= BRANCHES:
                cases = "".join(f" WHEN {dialect.text(key)} THEN {_literal(v)}" for key, v in own)
                return f"CASE {label.text}{cases} ELSE 0e0 END" if own else "0e0"
            low, high = own[: len(own) // 2], own[len(own) // 2 :]
            below = f"{label.text} < {dialect.text(high[0][0])}"
            return f"CASE WHEN {below} THEN {tree(low)} ELSE {tree(high)} END"

        text = tree(pairs)
        if gap := table.get(None):
            text = f"CASE WHEN {label.text} IS NULL THEN {_literal(gap)} ELSE {text} END"
        return self._made(f"CAST({text} AS {dialect.double})", label)

    def indexed(self, table: Array, codes: _Value, is_shared: bool) -> _Value:
        """A name saves spelling the table again, but takes one of the database's columns."""
        values = self._made(self._dialect.entry(digits(table), codes.text), codes)
        has_room = len(self._named) < self._dialect.max_columns // 2
        return self.named(values) if is_shared and has_room else values

    def stepped(self, values: _Value, edges: Sequence[float], steps: Sequence[float]) -> _Value:
        def tree(low: int, high: int) -> str:
            if low == high:
                return _literal(steps[low])
            middle = (low + high) // 2
            below = f"{values.text} < {_literal(edges[middle])}"
            return f"CASE WHEN {below} THEN {tree(low, middle)} ELSE {tree(middle + 1, high)} END"

        return self._made(tree(0, len(edges)), values)

    def filled(self, values: _Value, fill: _Value | float) -> _Value:
        other = fill if isinstance(fill, _Value) else self._made(_literal(fill))
        return self._made(f"COALESCE({values.text}, {other.text})", values, other)

    def is_missing(self, values: _Value) -> _Value:
        return self._made(f"CASE WHEN {values.text} IS NULL THEN 1e0 ELSE 0e0 END", values)

    def clipped(self, values: _Value, low: float, high: float) -> _Value:
        floored = f"{self._dialect.greatest}({values.text}, {_literal(low)})"
        return self._made(f"{self._dialect.least}({floored}, {_literal(high)})", values)

    def linear(self, terms: Sequence[tuple[float, _Value]], constant: float = 0.0) -> _Value:
        parts = [v.text if f == 1 else f"{_literal(f)} * {v.text}" for f, v in terms]
        parts += [_literal(constant)] * bool(constant or not parts)
        while len(parts) > BRANCHES:
            starts = range(0, len(parts), BRANCHES)
            parts = ["(" + "\n      + ".join(parts[i : i + BRANCHES]) + ")" for i in starts]
        joint = "\n      + " if len(parts) > 4 else " + "
        return self._made(f"({joint.join(parts)})", *(values for _, values in terms))

    def apply(self, function: Function, values: _Value) -> _Value:
        return self._made(f"{function}({values.text})", values)

    def part(self, network: Network, x: Mapping[int, _Value], title: str) -> _Value:
        """tanh(z + b) = 1 - 2c / (c + exp(2z)) with c = exp(-2b): fewer and cheaper operations."""
        if not self._dialect.exp_saturates:
            return super().part(network, x, title)
        terms = [(float(network.slopes[c]), x[c]) for c in np.flatnonzero(network.slopes).tolist()]
        for w1, b1, w2 in zip(network.w1.T, network.b1.tolist(), network.w2.tolist(), strict=True):
            outside = float(np.clip(2 * b1, MIN_EXPONENT, -MIN_EXPONENT))
            links = [(2 * float(w1[c]), x[c]) for c in np.flatnonzero(w1).tolist()]
            power, c = self.apply("exp", self.linear(links, 2 * b1 - outside)), math.exp(-outside)
            text = f"{_literal(-2 * w2 * c)} / ({_literal(c)} + {power.text})"
            terms.append((1.0, self._made(text, power)))
        return self.named(self.linear(terms, float(network.w2.sum(dtype=float))))

    def product(self, first: _Value, second: _Value) -> _Value:
        return self._made(f"({first.text} * {second.text})", first, second)

    def constant(self, value: float) -> _Value:
        return self._made(f"CAST({_literal(value)} AS {self._dialect.double})")

    def classified(
        self, scores: list[_Value], values: Sequence[Any]
    ) -> tuple[_Value, list[_Value]]:
        """Return the likeliest class, and the probabilities."""
        dialect, scores, top = self._dialect, [self.named(score) for score in scores], None
        for start in range(0, len(scores), BRANCHES):  # a function takes only so many arguments
            own = [*scores[start : start + BRANCHES], top or scores[0]]
            top = self._made(f"{dialect.greatest}({', '.join(v.text for v in own)})", *own)
        assert top
        top = self.named(top)
        gaps = (self.linear([(1.0, score), (-1.0, top)]) for score in scores)
        odds = [self.named(self.apply("exp", self.clipped(gap, MIN_EXPONENT, 0))) for gap in gaps]
        total = self.named(self.linear([(1.0, own) for own in odds]))
        is_text = any(isinstance(value, str) for value in values)
        labels = [dialect.text(str(v)) if is_text else str(v).upper() for v in values]
        cases = "".join(f" WHEN {s.text} THEN {own}" for s, own in zip(scores, labels, strict=True))
        chances = [self._made(f"{own.text} / {total.text}", own, total) for own in odds]
        return self._made(f"CASE {top.text}{cases} END", top), chances

    def select(self, table: str, results: dict[str, _Value]) -> str:
        if len(self._named) > self._dialect.max_columns:
            raise InputError(
                f"this needs {len(self._named):,} columns, and the database allows "
                f"{self._dialect.max_columns:,}; export a smaller model, or leave out its terms"
            )
        prefix = "stage" if table.lower().startswith("step") else "step"
        source, steps = f"{'.'.join(map(identifier, table.split('.')))} AS t", []
        for number, columns in enumerate(self._steps):
            listed = ",\n    ".join(["*", *columns] if number else columns or ["1 AS v0"])
            body = f"SELECT {listed}\n    FROM {source}{self._dialect.fence}"
            source = f"{prefix}{number}"
            steps.append(f"{source} AS (\n    {body})")
        listed = ",\n  ".join(f"{own.text} AS {identifier(name)}" for name, own in results.items())
        inner = ",\n  ".join(steps)
        return f"SELECT\n  {listed}\nFROM (\n  WITH {inner}\n  SELECT * FROM {source}\n) AS model"


def sql_query(
    model: AdditiveModel, table: str, dialect: str, terms: bool, keep: Sequence[str]
) -> str:
    def columns(sql: _Sql) -> dict[str, _Value]:
        recipe = Recipe(model, sql, terms)
        return prediction_columns(model.encoder, sql, recipe) | (recipe.terms() if terms else {})

    return query_of(model.encoder, table, dialect, keep, columns)


def prediction_columns(encoder: Encoder, sql: _Sql, recipe: Recipe) -> dict[str, _Value]:
    if not (classes := encoder.target.classes):
        return {"prediction": recipe.mean()}
    label, chances = sql.classified(recipe.class_scores(), classes.plain_values)
    names = (f"probability({own})" for own in classes.labels)
    return {"prediction": label, **dict(zip(names, chances, strict=True))}


def query_of(
    encoder: Encoder,
    table: str,
    dialect: str,
    keep: Sequence[str],
    columns: Callable[[_Sql], dict[str, _Value]],
) -> str:
    if dialect not in DIALECTS:
        raise InputError(f"dialect must be 'duckdb', 'sqlite' or 'postgres', not {dialect!r}")
    if not (isinstance(table, str) and all(table.split("."))):
        raise InputError(f"table must be a name, such as 'claims' or 'sales.claims', not {table!r}")
    sql = _Sql(encoder, DIALECTS[dialect])
    results = columns(sql)
    if taken := [name for name in keep if name in results]:
        raise InputError(f"cannot keep {taken[0]!r}: the result has a column of that name")
    results = {name: sql.raw(sql.column(name)) for name in keep} | results
    return sql.select(table, _shortened(results, DIALECTS[dialect].max_name_bytes))


def _shortened(results: dict[str, _Value], most: int) -> dict[str, _Value]:
    """A database that cuts long names itself could give two columns the same one."""
    found = {}
    for place, (name, values) in enumerate(results.items(), start=1):
        if len(name.encode()) > most:
            name = f"{name.encode()[: most - 6].decode(errors='ignore')}~{place}"
        found[name] = values
    return found
