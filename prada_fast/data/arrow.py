"""Turns Arrow's columns into plain pandas ones that hold the same values."""

import json

import pandas as pd
import pyarrow as pa


def plain_series(column: pa.Array | pa.ChunkedArray) -> pd.Series:
    """Long integers beside a null would pass through float64, and neighbours would merge."""
    kind = column.type
    if kind in (pa.int64(), pa.uint64()) and column.null_count:
        return column.to_pandas(
            types_mapper={pa.int64(): pd.Int64Dtype(), pa.uint64(): pd.UInt64Dtype()}.get
        )
    if pa.types.is_dictionary(kind) and pa.types.is_string_view(kind.value_type):
        column = column.cast(pa.dictionary(kind.index_type, pa.large_string(), kind.ordered))
    return column.to_pandas(date_as_object=False)


def plain_frame(rows: pa.Table | pa.RecordBatch) -> pd.DataFrame:
    columns = {}
    for place, (field, column) in enumerate(zip(rows.schema, rows.columns, strict=True)):
        columns[place] = series = plain_series(column)
        about = field.metadata or {}  # pandas registers its types only once it has written one
        if about.get(b"ARROW:extension:name") == b"pandas.period" and series.dtype.kind in "if":
            frequency = json.loads(about[b"ARROW:extension:metadata"])["freq"]
            ordinals = column.fill_null(pd.NaT.value).to_numpy()
            columns[place] = pd.Series(pd.PeriodIndex.from_ordinals(ordinals, freq=frequency))
    frame = pd.DataFrame(columns, copy=False)
    frame.columns = rows.schema.names
    return frame


def plain_column(column: pd.Series) -> pd.Series:
    if not isinstance(column.dtype, pd.ArrowDtype):
        return column
    return plain_series(pa.array(column)).set_axis(column.index).rename(column.name)


def data_columns(schema: pa.Schema) -> list[str]:
    """Leave out an index that pandas or Dask stored only because it was there."""
    made_up = ("__index_level_", "__null_dask_index__")
    about = schema.pandas_metadata or {}
    unnamed = {c.get("field_name") for c in about.get("columns", ()) if c.get("name") is None}
    unnamed &= {name for name in about.get("index_columns", ()) if isinstance(name, str)}
    return [name for name in schema.names if name not in unnamed and not name.startswith(made_up)]


def range_indexes(schema: pa.Schema, n_rows: int) -> dict[str, range]:
    """Return the named index that pandas stores as a description, in place of a column."""
    described = (schema.pandas_metadata or {}).get("index_columns", ())
    found = {
        str(index["name"]): range(index["start"], index["stop"], index["step"])
        for index in described
        if isinstance(index, dict) and index.get("kind") == "range" and index["name"] is not None
    }
    return {k: own for k, own in found.items() if len(own) == n_rows and k not in schema.names}
