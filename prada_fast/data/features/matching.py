"""Finds a model's columns in a table, with the meaning that they had in training."""

import warnings
from collections.abc import Collection
from dataclasses import replace

import numpy as np
import pandas as pd

from prada_fast.data.features.base import Feature
from prada_fast.data.notices import DataWarning
from prada_fast.data.spellings import Gaps, spelling
from prada_fast.data.table import Column, Table, quoted
from prada_fast.data.times import in_unit
from prada_fast.data.values import as_dates, as_labels, as_numbers, with_missing
from prada_fast.errors import InputError


def in_order(
    table: Table, names: list[str], named: bool, optional: Collection[str], estimator: str
) -> Table:
    """Match by name if both sides have names, and else by position."""
    if table.names == names:
        return table
    is_labelled = table.named or table.by_label
    if (named and table.named) or (is_labelled and set(names) <= set(table.names)):
        return table.select(names, optional)
    if len(table.columns) != len(names):
        raise InputError(
            f"X has {len(table.columns)} features, but {estimator} is expecting {len(names)} "
            "features as input"
        )
    if table.by_label:
        table = table.select([f"x{place}" for place in range(len(names))])
    if named:
        problem = f"X does not have valid feature names, but {estimator} was fitted with feature"
        _warn(f"{problem} names; its columns are taken to be {quoted(names)}, in that order")
    elif table.named:
        problem = f"X has feature names, but {estimator} was fitted without feature names"
        _warn(f"{problem}; its columns are taken in the order in which they stand")
    return replace(table, names=names)


def with_gaps(feature: Feature, column: Column, gaps: Gaps) -> Column:
    """A value that was declared missing is so in any type and spelling, as it is in a file."""
    if not gaps.texts or (column := with_missing(column, gaps.texts)) is None:
        return column
    if column.dtype.kind in "OU":
        (codes, labels), known = as_labels(column, feature.column), {None, *feature.labels}
        is_gap = [
            s not in known and spelling(s or "", gaps.words) in gaps.spellings for s in labels
        ]
        column = pd.Series(column).mask(np.array(is_gap)[codes])
    if feature.value_kind == "date" and gaps.spans:
        dates = as_dates(column, feature.column, feature.time_zone)
        seconds = dates.to_numpy("M8[s]").astype(np.int64)
        inside = [(start <= seconds) & (seconds < end) for start, end in gaps.spans]
        column = pd.Series(dates).mask(np.any(inside, axis=0))
    return column


def in_training_unit(feature: Feature, column: Column, unit: str) -> Column:
    if unit != "percent":
        return in_unit(column, unit)
    if column is not None and (number := feature.number):
        sizes = np.abs(as_numbers(column, feature.name))
        reach = max(abs(number.low), abs(number.high))
        if np.sum(sizes > 3 * reach) > np.sum(sizes <= 3 * reach):
            _warn(
                f"{feature.name!r} held percentages in training, where 12% is 0.12, but these "
                "values are far larger; divide them by 100 if they are percentages too",
                feature.name,
            )
    return column


def _warn(message: str, column: str = "") -> None:
    warnings.warn(DataWarning(message, column), stacklevel=3)
