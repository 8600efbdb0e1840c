"""A query as a chain of subqueries, so that each value is computed once."""

import re
from typing import NamedTuple

from prada_fast.errors import InputError
from prada_fast.export.dialects import Dialect, identifier
from prada_fast.export.recipe import finite

_NAME = re.compile(r"\bv\d+\b")


class Value(NamedTuple):
    text: str
    step: int = 0  # the first that has all its inputs; 0 reads the user's table


def literal(value: float) -> str:
    """With an exponent, DuckDB reads a double, and no one a whole number."""
    text = repr(finite(float(value)))
    return text if "e" in text else f"{text}e0"


class Steps:
    """Each step adds the named values whose inputs the step before has, and passes on those that
    are still needed. The user's names appear only quoted, and their labels only as literals."""

    def __init__(self, dialect: Dialect) -> None:
        self._dialect = dialect
        self._named: dict[str, Value] = {}

    def named(self, values: Value) -> Value:
        if values.step and _NAME.fullmatch(values.text):
            return values
        new = Value(f"v{len(self._named) + 1}", values.step + 1)
        return self._named.setdefault(values.text, new)

    @staticmethod
    def _made(text: str, *inputs: Value) -> Value:
        return Value(text, max((own.step for own in inputs), default=1))

    def _let(self, text: str, *inputs: Value) -> Value:
        return self.named(self._made(text, *inputs))

    def raw(self, text: str) -> Value:
        return self.named(Value(text))

    def _bodies(self, results: list[Value]) -> list[tuple[list[str], dict[str, str]]]:
        """Return for each step the names that it passes on, and its new values."""
        steps: list[dict[str, str]] = [{} for _ in range(max(own.step for own in results))]
        for text, (name, step) in self._named.items():
            if step <= len(steps):
                steps[step - 1][name] = text
        ready, needed, found = dict(self._named.values()), {own.text for own in results}, []
        for number, step_values in reversed(list(enumerate(steps))):
            new = {name: text for name, text in step_values.items() if name in needed}
            found.append((sorted(needed := needed - set(new)), new))
            read = {name for text in new.values() for name in _NAME.findall(text)}
            needed |= {name for name in read if ready.get(name, number + 1) <= number}
        return found[::-1]

    def select(self, table: str, results: dict[str, Value]) -> str:
        dialect, results = self._dialect, {key: self.named(own) for key, own in results.items()}
        bodies = self._bodies(list(results.values()))
        width = max(len(results), *(len(carried) + len(new) for carried, new in bodies))
        if width > dialect.max_columns:
            raise InputError(
                f"this needs {width:,} columns, and the database allows {dialect.max_columns:,}; "
                "export a smaller model, or leave out its terms"
            )
        prefix = "stage" if table.lower().startswith("step") else "step"
        source, steps = f"{'.'.join(map(identifier, table.split('.')))} AS t", []
        for number, body in enumerate(bodies):
            text = dialect.step(*body, source) if number else Dialect.step(dialect, *body, source)
            source = f"{prefix}{number}"
            steps.append(f"{source} AS (\n    {text})")
        listed = ",\n  ".join(f"{own.text} AS {identifier(name)}" for name, own in results.items())
        inner = ",\n  ".join(steps)
        return f"SELECT\n  {listed}\nFROM (\n  WITH {inner}\n  SELECT * FROM {source}\n) AS model"
