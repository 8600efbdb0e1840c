"""Encodes a column of labels."""

from __future__ import annotations

import re
import warnings
from collections import Counter
from dataclasses import dataclass
from decimal import Decimal

import numpy as np

from prada_fast.data.features.layout import FLAG_SCALE, Role
from prada_fast.data.limits import MAX_LEVELS, check_limit
from prada_fast.data.notices import DataWarning
from prada_fast.data.reading.cells import MISSING_LABELS
from prada_fast.data.table import Column, quoted
from prada_fast.data.values import as_labels
from prada_fast.network import Array


def level_codes(column: Column, name: str, levels: list[str | None], warn: bool = True) -> Array:
    """Return each row's place in `levels`, or -1 for a level that is not among them."""
    codes, labels = as_labels(column, name)
    place = {level: i for i, level in enumerate(levels)}
    if any(label not in place for label in labels[:-1]) or (
        None not in place and labels[codes.max()] is None
    ):
        # A file can spell a level otherwise than a frame did: "1.0" or "01" for 1.
        spellings = Counter(map(_spelling, levels))
        alike = {_spelling(s): i for i, s in enumerate(levels) if spellings[_spelling(s)] == 1}
        place |= {s: alike.get(_spelling(s), -1) for s in labels if s not in place}
    places = np.array([place.get(label, -1) for label in labels])[codes]
    if warn and (places < 0).any():
        unseen = quoted(labels[code] for code in np.unique(codes[places < 0]))
        message = f"{name!r} has levels not seen in training, which count as average: {unseen}"
        warnings.warn(DataWarning(message, name), stacklevel=2)
    return places


def _spelling(label: str | None) -> str | Decimal | None:
    if label is None or label.strip().casefold() in MISSING_LABELS:
        return None  # a file reads the level "NA" as missing
    if not re.fullmatch(r"\s*[+-]?\d+([.,]0*|\.\d+)?\s*", label):
        return {"true": "True", "false": "False"}.get(label.casefold(), label.strip())
    return Decimal(label.strip().replace(",", "."))


def sorted_levels(column: Column, name: str) -> list[str | None]:
    codes, labels = as_labels(column, name)
    check_limit(f"levels in {name!r}", len(labels) - 1, MAX_LEVELS)
    return sorted((labels[code] for code in np.unique(codes)), key=lambda s: (s is None, s))


@dataclass(frozen=True)
class CategoryFeature:
    """A centred flag for each level, so that all zeros, an unseen level, is the average one."""

    name: str
    levels: list[str | None]  # None is the level of missing values
    shares: list[float]

    @classmethod
    def fit(cls, name: str, column: Column, weight: Array | None) -> CategoryFeature:
        levels = sorted_levels(column, name)
        totals = np.bincount(level_codes(column, name, levels), weight)
        return cls(name, levels, (totals / totals.sum()).tolist())

    @property
    def flagged(self) -> range:
        """With two levels, one flag says it all."""
        return range(int(len(self.levels) <= 2), len(self.levels))

    @property
    def roles(self) -> list[Role]:
        return [Role.FLAG] * len(self.flagged)

    def encode(self, column: Column) -> list[Array]:
        codes = level_codes(column, self.name, self.levels)
        seen = np.float32(FLAG_SCALE) * (codes >= 0)
        return [seen * ((codes == i) - np.float32(self.shares[i])) for i in self.flagged]
