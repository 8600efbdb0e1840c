"""One pass over batches that keeps enough of them to learn an encoder and search a structure.

It keeps a uniform sample, and *witnesses*: the rows that first show a level, a missing value or a
new extreme. An encoder learnt from both knows every level and range, whatever the rows' order.
"""

from collections.abc import Collection, Iterable
from dataclasses import dataclass, field
from typing import Self

import numpy as np
import pandas as pd

from prada_fast.data.features.dates import date_part
from prada_fast.data.labeled import LabeledTable
from prada_fast.data.limits import MAX_LEVELS, check_limit
from prada_fast.data.table import Column, plain_name
from prada_fast.data.values import Kind, as_dates, as_labels, as_numbers, kind_of
from prada_fast.network import Array

SAMPLE_CELLS, MIN_SAMPLE, MAX_SAMPLE = 6_000_000, 60_000, 300_000


@dataclass
class _Seen:
    kind: Kind | None = None
    low: float = np.inf
    high: float = -np.inf
    missing: bool = False
    levels: set[str | None] = field(default_factory=set)

    def agree(self, name: str, kind: Kind | None) -> None:
        if kind and self.kind and kind != self.kind:
            raise ValueError(
                f"{name!r} is a {self.kind} in one part of the data and a {kind} in another"
            )
        self.kind = self.kind or kind

    def witnesses(self, name: str, column: Column, as_category: bool, first_row: int) -> list[int]:
        missing = np.asarray(pd.isna(column))
        rows = [int(missing.argmax())] if missing.any() and not self.missing else []
        self.missing |= bool(rows)
        if missing.all():
            return rows
        self.agree(name, "category" if as_category else kind_of(column))
        if self.kind == "category":
            codes, labels = as_labels(column, name)
            present, firsts = np.unique(codes, return_index=True)
            rows += [
                row for c, row in zip(present, firsts, strict=True) if labels[c] not in self.levels
            ]
            self.levels.update(labels[code] for code in present)
            check_limit(f"levels in {name!r}", len(self.levels), MAX_LEVELS)
            return rows
        if self.kind == "date":
            values = date_part(as_dates(column, name, None), "day")
        else:
            values = as_numbers(column, name, first_row)
        least, most = (np.nanargmin, np.nanargmax) if missing.any() else (np.argmin, np.argmax)
        low, high = int(least(values)), int(most(values))
        rows += [low] * bool(values[low] < self.low) + [high] * bool(values[high] > self.high)
        self.low, self.high = min(self.low, values[low]), max(self.high, values[high])
        return rows


class Reservoir:
    """Each row draws a key, and the sample is the rows with the smallest keys."""

    def __init__(self) -> None:
        self.n_rows = 0
        self._parts: list[tuple[LabeledTable, Array, Array]] = []  # rows, keys, whether witnesses
        self._seen: dict[str, _Seen] = {}
        self._bar = 1.0

    @classmethod
    def of(
        cls, batches: Iterable[LabeledTable], categories: Collection[str], rng: np.random.Generator
    ) -> Self:
        reservoir, categories = cls(), set(map(plain_name, categories))
        for batch in batches:
            if len(batch):
                reservoir._add(batch, categories, rng.random(len(batch)))
        return reservoir

    def _add(self, batch: LabeledTable, categories: Collection[str], keys: Array) -> None:
        is_witness = np.zeros(len(batch), bool)
        for name, column in zip(batch.table.names, batch.table.columns, strict=True):
            seen = self._seen.setdefault(name, _Seen())
            as_category = plain_name(name) in categories
            is_witness[seen.witnesses(name, column, as_category, self.n_rows)] = True
        kept = is_witness | (keys < self._bar)
        if kept.any():
            self._parts.append((batch.take(kept), keys[kept], is_witness[kept]))
        self.n_rows += len(batch)
        if sum(np.sum(keys < self._bar) for _, keys, _ in self._parts) > 1.5 * self._capacity:
            self._shrink()

    @property
    def _capacity(self) -> int:
        return min(max(SAMPLE_CELLS // max(len(self._seen), 1), MIN_SAMPLE), MAX_SAMPLE)

    def _shrink(self) -> None:
        parts, key_parts, witness_parts = zip(*self._parts, strict=True)
        keys, is_witness = np.concatenate(key_parts), np.concatenate(witness_parts)
        if len(keys) > self._capacity:
            self._bar = min(self._bar, float(np.partition(keys, self._capacity)[self._capacity]))
        kept = is_witness | (keys < self._bar)
        self._parts = [(LabeledTable.joined(parts).take(kept), keys[kept], is_witness[kept])]

    def absorb(self, other: Self) -> None:
        """Add the reservoir of another machine's rows."""
        if self._seen and other._seen and list(self._seen) != list(other._seen):
            raise ValueError("the files do not all have the same columns in the same order")
        for name, seen in other._seen.items():
            self._seen.setdefault(name, _Seen()).agree(name, seen.kind)
        self._parts += other._parts
        self._bar = min(self._bar, other._bar)
        self.n_rows += other.n_rows

    def result(self) -> tuple[LabeledTable, Array, Array]:
        """Return the kept rows in their order, which are in the sample, and which are witnesses."""
        if not self.n_rows:
            raise ValueError("no row has both a target and a weight above zero")
        self._shrink()
        examples, keys, is_witness = self._parts[0]
        return examples, keys < self._bar, is_witness
