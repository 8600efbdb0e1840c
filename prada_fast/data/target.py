"""Checks the target and the sample weights."""

import warnings
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils import column_or_1d

from prada_fast.data.arrow import plain_column
from prada_fast.data.notices import DataWarning
from prada_fast.data.table import Column, from_torch
from prada_fast.data.values import as_numbers
from prada_fast.errors import InputError
from prada_fast.network import Array


def name_of_target(y: Any) -> str:
    names = list(y.columns) if isinstance(y, pd.DataFrame) else [getattr(y, "name", None)]
    return names[0] if len(names) == 1 and isinstance(names[0], str) and names[0] else "y"


def check_alignment(index: pd.Index | None, values: Any, name: str) -> None:
    own = values.index if isinstance(values, pd.Series | pd.DataFrame) else None
    if index is None or own is None or len(own) != len(index) or own.equals(index):
        return
    if own.isin(index).all() and index.isin(own).all():
        message = (
            f"X and {name} have the same index in different orders, but rows are paired by "
            f"position; to pair them by label, pass {name}.loc[X.index]"
        )
        warnings.warn(DataWarning(message), stacklevel=2)


def _one_per_row(values: Any, n_rows: int, name: str) -> Column:
    values = from_torch(values)
    if isinstance(values, np.ma.MaskedArray):
        values = (
            pd.Series(values.data).mask(np.ma.getmaskarray(values))
            if values.ndim == 1
            else np.ma.filled(values.astype(float), np.nan)
        )
    if isinstance(values, list | tuple) and pd.isna(np.array(values, object)).any():
        values = np.array(values, object)  # or NumPy would turn NaN among text into "nan"
    if not isinstance(values, pd.Series):
        values = column_or_1d(np.asarray(values), warn=True)
    if len(values) != n_rows:
        raise InputError(f"X has {n_rows} rows but {name} has {len(values)}")
    return plain_column(values)


def as_class_labels(column: Column, name: str) -> Array:
    """Return them in the user's type. Whole numbers stay so where some are missing."""
    if column.dtype.kind in "fc":
        as_numbers(column, name)  # refuses infinite and complex ones
    if isinstance(column.dtype, np.dtype) or not column.isna().any():
        return np.asarray(column)
    return column.astype(object).to_numpy()


def as_target(y: Any, weight: Array | None, n_rows: int, as_classes: bool) -> Array:
    """A row of weight zero may lack its target."""
    if y is None:
        raise InputError("fit requires y to be passed, but the target y is None")
    name = name_of_target(y)
    values = (as_class_labels if as_classes else as_numbers)(_one_per_row(y, n_rows, name), name)
    missing = pd.isna(values) if weight is None else pd.isna(values) & (weight > 0)
    if missing.any():
        raise InputError(
            f"the target {name!r} is missing (NaN) in {missing.sum()} of {n_rows} rows, first in "
            f"row {missing.argmax()} (counting from 0); drop those rows"
        )
    return values


def as_weights(sample_weight: Any, n_rows: int) -> Array | None:
    if sample_weight is None:
        return None
    dimensions = np.asarray(from_torch(sample_weight)).ndim
    if dimensions > 1:
        raise InputError("sample_weight must be one-dimensional")
    if dimensions == 0:
        sample_weight = np.full(n_rows, sample_weight)
    name = "sample_weight"
    weight = check_weights(as_numbers(_one_per_row(sample_weight, n_rows, name), name))
    if not weight.any():
        raise InputError("every sample weight is zero; at least one must be non-zero")
    return weight


def check_weights(weight: Array, first_row: int = 0) -> Array:
    if not (weight >= 0).all():
        row = first_row + int(np.argmin(weight >= 0))
        raise InputError(f"sample_weight is negative or missing in row {row} (counting from 0)")
    return weight
