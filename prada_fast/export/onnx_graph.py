"""Builds an ONNX graph of float64 vectors, each with a value for every row."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from onnx import TensorProto, helper, numpy_helper

from prada_fast.data.features.encoder import Encoder
from prada_fast.data.features.language import Function
from prada_fast.export.calendar import DAY, CalendarLanguage
from prada_fast.export.labels import missing_numbers, spelled
from prada_fast.export.recipe import finite
from prada_fast.network import Array, Network

_JULIAN_1970 = 2_440_588 + 32_045  # the day number's own constant included


class Graph(CalendarLanguage):
    """A value is a tensor's name. Ours begin with a prefix that no column's does."""

    def __init__(self, encoder: Encoder, inputs: Sequence[str]) -> None:
        self.nodes: list[Any] = []
        self.initializers: list[Any] = []
        self._na_values, self._first, self._prefix = encoder.na_values, inputs[0], "_v"
        while any(name.startswith(self._prefix) for name in inputs):
            self._prefix += "_"
        self._known: dict[object, str] = {}

    def tensor(self, values: Any, dtype: Any = float) -> str:
        array = np.asarray(values, dtype)
        key = array.shape, array.dtype, tuple(array.flat) if dtype is object else array.tobytes()
        if key not in self._known:
            self._known[key] = f"{self._prefix}{len(self._known)}"
            self.initializers.append(numpy_helper.from_array(array, self._known[key]))
        return self._known[key]

    def op(self, kind: str, *inputs: str, **settings: Any) -> str:
        """The same operation on the same inputs is made once."""
        if (key := (kind, inputs, repr(settings))) not in self._known:
            name = self._known[key] = f"{self._prefix}{len(self._known)}"
            outputs = [name, f"{name}n"] if kind == "StringSplit" else [name]
            self.nodes.append(helper.make_node(kind, inputs, outputs, **settings))
        return self._known[key]

    def stacked(self, vectors: Sequence[str]) -> str:
        """Return shape (rows, vectors)."""
        axis = self.tensor([1], np.int64)
        return self.op("Concat", *(self.op("Unsqueeze", own, axis) for own in vectors), axis=1)

    def _double(self, values: str) -> str:
        return self.op("Cast", values, to=TensorProto.DOUBLE)

    def numbers(self, name: str) -> str:
        values = name
        for code in missing_numbers(self._na_values):
            is_code = self.op("Equal", name, self.tensor(code))
            values = self.op("Where", is_code, self.tensor(np.nan), values)
        return values

    def lookup(self, name: str, table: dict[str | None, float]) -> str:
        if not (numbers := spelled(table, self._na_values)):
            return self.constant(0.0)
        places = self.op(
            "LabelEncoder",
            name,
            domain="ai.onnx.ml",
            keys_strings=list(numbers),
            values_int64s=list(range(1, len(numbers) + 1)),
            default_int64=0,
        )
        return self.op("Gather", self.tensor([0.0, *numbers.values()]), places)

    def indexed(self, table: Array, codes: str, is_shared: bool) -> str:
        places = self.op("Cast", codes, to=TensorProto.INT64)
        return self._double(self.op("Gather", self.tensor(table, np.float32), places))

    def filled(self, values: str, fill: str | float) -> str:
        other = fill if isinstance(fill, str) else self.tensor(fill)
        return self.op("Where", self.op("IsNaN", values), other, values)

    def is_missing(self, values: str) -> str:
        return self._double(self.op("IsNaN", values))

    def clipped(self, values: str, low: float, high: float) -> str:
        return self.op("Clip", values, self.tensor(finite(low)), self.tensor(finite(high)))

    def linear(self, terms: Sequence[tuple[float, str]], constant: float = 0.0) -> str:
        parts = [v if f == 1 else self.op("Mul", v, self.tensor(f)) for f, v in terms]
        total = self.op("Sum", *parts) if len(parts) > 1 else parts[0]
        return self.op("Add", total, self.tensor(constant)) if constant else total

    def apply(self, function: Function, values: str) -> str:
        """Runtimes lack some functions for float64."""
        if function == "cos":
            return self.op("Sin", self.linear([(1.0, values)], np.pi / 2))
        if function != "asinh":
            return self.op(function.capitalize(), values)
        root = self.op("Sqrt", self.linear([(1.0, self.product(values, values))], 1.0))
        size = self.op("Log", self.op("Add", self.op("Abs", values), root))
        return self.product(self.op("Sign", values), size)

    def product(self, first: str, second: str) -> str:
        return self.op("Mul", first, second)

    def constant(self, value: float) -> str:
        return self.op("Expand", self.tensor([value]), self.op("Shape", self._first))

    def part(self, network: Network, x: Mapping[int, str], title: str) -> str:
        lines = [(float(network.slopes[c]), x[c]) for c in np.flatnonzero(network.slopes).tolist()]
        if not network.n_units:
            return self.linear(lines)
        columns = np.flatnonzero(network.mask.any(axis=1))
        inputs = self.stacked([x[column] for column in columns.tolist()])
        sums = self.op("MatMul", inputs, self.tensor(network.w1[columns]))
        outputs = self.op("Tanh", self.op("Add", sums, self.tensor(network.b1)))
        return self.linear([(1.0, self.op("MatMul", outputs, self.tensor(network.w2))), *lines])

    def stepped(self, values: str, edges: Sequence[float], steps: Sequence[float]) -> str:
        if not edges:
            return self.constant(steps[0])
        passed = self._double(self.op("GreaterOrEqual", self.stacked([values]), self.tensor(edges)))
        return self.linear(
            [(1.0, self.op("MatMul", passed, self.tensor(np.diff(steps))))], steps[0]
        )

    # ONNX has no dates, so they come as ISO 8601 text, and are taken apart here.

    def _joined(self, first: str, second: str) -> str:
        return self.op("StringConcat", first, second)

    def _fields(self, text: str, mark: str, count: int = 2) -> list[str]:
        """Return the first so many, which are empty where the text has fewer."""
        padded = self._joined(text, self.tensor(mark * count + "~", object))
        table = self.op("StringSplit", padded, delimiter=mark)
        return [self.op("Gather", table, self.tensor(i, np.int64), axis=1) for i in range(count)]

    def _parsed(self, text: str, mark: str, count: int) -> list[str]:
        zero = self.tensor("0", object)
        return [self._double(self._joined(zero, own)) for own in self._fields(text, mark, count)]

    def _times(self, name: str) -> tuple[str, str]:
        """Return the seconds as written and in UTC, each NaN where there are none."""
        nan, is_gap = self.tensor(np.nan), self.lookup(name, {None: 1.0})
        is_gap = self.op("Greater", is_gap, self.tensor(0.0))
        date, time = self._fields(self.op("Where", is_gap, self.tensor("", object), name), "T")
        date, other = self._fields(date, " ")
        whole = self._joined(time, other)
        time, ahead = self._fields(self._fields(whole, "Z")[0], "+")
        time, behind = self._fields(time, "-")
        year, month, day = self._parsed(date, "-", 3)
        early = self.quotient(self.linear([(-1.0, month)], 14.0), 12)  # years start in March
        year = self.linear([(1.0, year), (-1.0, early)], 4800.0)
        months = self.quotient(self.linear([(153.0, month), (153.0 * 12, early)], -457.0), 5)
        leaps = [(sign, self.quotient(year, n)) for sign, n in ((1.0, 4), (-1.0, 100), (1.0, 400))]
        days = self.linear([(1.0, day), (1.0, months), (365.0, year), *leaps], -_JULIAN_1970)
        clock = zip((3600.0, 60.0, 1.0), self._parsed(time, ":", 3), strict=True)
        written = self.op("Where", is_gap, nan, self.linear([(float(DAY), days), *clock]))
        shifts = [(1.0, written)]
        for sign, text in ((-1.0, ahead), (1.0, behind)):
            hours, minutes = self._parsed(text, ":", 2)
            packed = self.quotient(hours, 100)  # +0530 is 5 hours and 30 minutes
            is_packed = self.clipped(packed, 0, 1)
            extra = self.linear([(-2400.0, packed), (-3540.0, self.product(is_packed, hours))])
            shifts += [(sign * 3600, hours), (sign * 60, minutes), (sign, extra)]
        return written, self.op("Where", self.op("Equal", time, whole), nan, self.linear(shifts))

    def seconds(self, name: str) -> str:
        return self._times(name)[0]

    def utc_seconds(self, name: str) -> str:
        return self._times(name)[1]
