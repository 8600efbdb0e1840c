"""Notices columns that are probably not what the user means them to be."""

import re
import unicodedata
import warnings
from collections.abc import Iterable

import numpy as np
import pandas as pd

from prada_fast.data.notices import DataWarning
from prada_fast.data.table import Column, Table
from prada_fast.data.values import Kind, as_labels, as_numbers
from prada_fast.errors import InputError

MIN_ROWS = 20
MIN_NUMERIC_LEVELS = 10  # fewer, and "1", "2", "3+" is a category as it stands
MAX_QUIET_LEVELS = 20
_IDENTIFIER = re.compile(r"(?i:(^|[^a-z])(id|no|nr|key|index|row|unnamed: 0))$|[a-z]I[dD]$")


def check_column(name: str, column: Column, kind: Kind) -> None:
    if kind == "category" and not isinstance(column.dtype, pd.CategoricalDtype):
        _refuse_stray_words(name, pd.Series(column))
    if kind == "category":
        warn_of_respellings(labels := as_labels(column, name)[1], name, "levels")
        suspicion = "an identifier" if len(labels) > len(column) else None
    else:
        suspicion = None if kind == "date" else _suspicion(name, column)
    if len(column) >= MIN_ROWS and suspicion:
        message = f"{name!r} looks like {suspicion}; if it is, drop it (--drop)"
        warnings.warn(DataWarning(message, name), stacklevel=2)


def warn_of_respellings(labels: Iterable[object], name: str, plural: str) -> None:
    """Of the first two that differ only in letter case, width, padding or a closing point."""
    seen: dict[str, str] = {}
    for label in (own for own in labels if isinstance(own, str)):
        plain = unicodedata.normalize("NFKC", label).casefold().strip().rstrip(".")
        if (other := seen.setdefault(plain, label)) != label:
            message = f"{name!r} has {other!r} and {label!r}, which count as different {plural}"
            warnings.warn(DataWarning(message, name), stacklevel=2)
            return


def check_for_target(table: Table, name: str, y: np.ndarray) -> None:
    if (
        name in table.names
        and pd.Series(np.asarray(table.columns[table.names.index(name)])).eq(y).all()
    ):
        warnings.warn(DataWarning(f"X holds the target {name!r} itself", name), stacklevel=2)


def _refuse_stray_words(name: str, column: pd.Series) -> None:
    """A reader that met "?" among numbers leaves a column of text."""
    as_labels(column.dropna()[:1], name)  # refuses lists and structs
    if column.dtype.kind == "b" or pd.api.types.infer_dtype(column.dropna()[:1]) == "mixed":
        return
    distinct = pd.Series(column.dropna().astype(str).unique(), dtype=object)
    words = distinct[pd.to_numeric(distinct, errors="coerce").isna()]
    numbers = len(distinct) - len(words)
    if numbers >= max(MIN_NUMERIC_LEVELS, 4 * len(words)) and len(words):
        row = int(np.argmax(column.astype(str) == words.iloc[0]))
        raise InputError(
            f"{name!r} holds numbers, but has {words.iloc[0]!r} in row {row} (counting from 0); "
            "make such values NaN, or list the column in categorical="
        )
    if numbers > MAX_QUIET_LEVELS and not len(words):
        message = f"{name!r} is text that looks like numbers, and is used as a category"
        warnings.warn(DataWarning(message, name), stacklevel=2)


def _suspicion(name: str, column: Column) -> str | None:
    if not _are_whole(as_numbers(pd.Series(column).iloc[:MIN_ROWS], name)):
        return None
    values = as_numbers(column, name)
    if not _are_whole(values) or len(np.unique(values)) < len(values):
        return None
    if np.ptp(values) < 1.5 * len(values) and (
        values.min() < len(values) or (np.diff(values) > 0).all()
    ):
        return "a row number"
    return "an identifier" if _IDENTIFIER.search(name) else None


def _are_whole(values: np.ndarray) -> bool:
    return bool((values == np.round(values)).all())
