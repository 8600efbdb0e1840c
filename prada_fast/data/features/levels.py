"""What the features made of labels share."""

import warnings
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from prada_fast.data.features.base import Feature
from prada_fast.data.features.language import Language
from prada_fast.data.limits import MAX_LEVELS, check_limit
from prada_fast.data.notices import DataWarning
from prada_fast.data.reading.cells import MISSING_LABELS
from prada_fast.data.spellings import LevelFinder
from prada_fast.data.table import Column, quoted
from prada_fast.data.values import as_labels
from prada_fast.network import Array
from prada_fast.text import counted

WEEKDAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
MONTHS = (
    *("january", "february", "march", "april", "may", "june"),
    *("july", "august", "september", "october", "november", "december"),
)


def level_codes(column: Column, name: str, levels: list[str | None], warn: bool = True) -> Array:
    """Return each row's place in `levels`, or -1 for a level that is not among them."""
    codes, labels = as_labels(column, name)
    finder = LevelFinder(levels)
    places = np.array([finder.place(label) for label in labels])[codes]
    if warn and (places < 0).any():
        unseen = quoted(labels[code] for code in np.unique(codes[places < 0]))
        message = f"{name!r} has levels not seen in training, which count as average: {unseen}"
        warnings.warn(DataWarning(message, name), stacklevel=2)
    return places


def sorted_levels(column: Column, name: str) -> list[str | None]:
    codes, labels = as_labels(column, name)
    check_limit(f"levels in {name!r}", len(labels) - 1, MAX_LEVELS)
    levels = [labels[code] for code in np.flatnonzero(np.bincount(codes))]
    if declares_order(column):
        order = {label: i for i, label in enumerate(as_labels(column.dtype.categories, name)[1])}
        return sorted(levels, key=order.__getitem__)
    levels.sort(key=lambda s: (s is None, s))
    return (
        sorted(levels, key=in_calendar.__getitem__)
        if (in_calendar := _calendar(levels))
        else levels
    )


def has_order(column: Column, levels: list[str | None]) -> bool:
    return declares_order(column) or bool(_calendar(levels))


def declares_order(column: Column) -> bool:
    return bool(getattr(column.dtype, "ordered", False))


def _calendar(levels: list[str | None]) -> dict[str | None, int]:
    """Return each level's place, if they are all English weekdays or months, whole or cut short."""
    words = {level: level.casefold().rstrip(".") for level in levels if level is not None}
    for names in (WEEKDAYS, MONTHS) if 2 < len(words) <= len(MONTHS) else ():
        places: dict[str | None, int] = {
            level: place
            for level, word in words.items()
            for place, name in enumerate(names)
            if len(word) > 2 and name.startswith(word)
        }
        if len(places) == len(words):
            return places | {None: len(names)}
    return {}


@dataclass(frozen=True)
class LevelFeature(Feature):
    heading = "Categories"

    name: str
    levels: list[str | None]  # None is the level of missing values

    @property
    def labels_like_missing(self) -> list[str]:
        return [level for level in self.levels if level and level.casefold() in MISSING_LABELS]

    @property
    def labels(self) -> list[str | None]:
        return self.levels

    def codes(self, column: Column, warn: bool = True) -> Array:
        return level_codes(column, self.name, self.levels, warn)

    def lookup_expression(self, language: Language, numbers: Iterable[float]) -> Any:
        return language.lookup(self.name, dict(zip(self.levels, numbers, strict=True)))

    def bins(self, column: Column) -> Array:
        return self.codes(column)

    def detail(self) -> str:
        return counted(len(self.levels), "level")

    def grid(self, count: int, every_cycle: bool = False) -> Array:
        return np.arange(len(self.levels))

    def points_of(self, column: Column) -> Array:
        return self.codes(column, warn=False)

    def values_at(self, points: Array) -> pd.Series:
        return pd.Series(np.array(self.levels, object)[points.astype(int)], dtype=object)
