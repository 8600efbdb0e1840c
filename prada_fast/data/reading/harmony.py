"""Makes the batches of one table alike, whatever files or frames they came from."""

from typing import Any

import numpy as np
import pandas as pd

from prada_fast.data.reading.options import VERBATIM, Reading
from prada_fast.data.table import plain_name, quoted
from prada_fast.data.times import in_unit, unit_of
from prada_fast.data.values import with_missing
from prada_fast.errors import InputError


class Harmoniser:
    """Each batch gets the first one's columns, and the model's or else its time zones and units."""

    def __init__(self, reading: Reading) -> None:
        self._reading, self.names = reading, list[str]()
        self._zones: dict[str, Any] = {}

    def __call__(self, frame: pd.DataFrame, label: str) -> pd.DataFrame:
        self.names = self.names or [name for name in frame if not name.startswith(VERBATIM)]
        frame, na_values = self._aligned(frame, label), self._reading.options.na_values
        plain = (isinstance(dtype, np.dtype) and dtype.kind in "fiub" for dtype in frame.dtypes)
        if not na_values and all(plain):
            return frame
        columns = dict(frame.items())
        for name in self.names:
            columns[name] = self._converted(name, with_missing(columns[name], na_values))
        return pd.DataFrame(columns, copy=False)

    def _aligned(self, frame: pd.DataFrame, label: str) -> pd.DataFrame:
        if list(frame.columns) == self.names:
            return frame
        own = {plain_name(name): name for name in frame.columns if not name.startswith(VERBATIM)}
        if differing := sorted(set(own) ^ set(map(plain_name, self.names))):
            raise InputError(
                f"{label} differs from what came before in the columns {quoted(differing)}"
            )
        found = {name: name if name in frame else own[plain_name(name)] for name in self.names}
        found |= {VERBATIM + k: VERBATIM + v for k, v in found.items() if VERBATIM + v in frame}
        return frame[list(found.values())].set_axis(list(found), axis=1)

    def _converted(self, name: str, column: pd.Series) -> pd.Series:
        reading = self._reading
        if reading.kind_of(name) == "category":
            return column
        if unit := unit_of(column):
            return in_unit(column, reading.time_unit(name, unit))
        if column.dtype.kind != "M":
            return column
        if reading.kind_of(name) == "date":
            zone = reading.hints.zones.get(reading.own_name(name))
        else:
            zone = self._zones.setdefault(name, column.dt.tz)
            if (zone is None) != (column.dt.tz is None):
                reading.notes.warn(
                    f"{name!r} has a time zone in only some of the data, so all its times count as "
                    "they are written"
                )
        if zone is None:
            return column.dt.tz_localize(None)
        if column.dt.tz is None:
            return column.dt.tz_localize(zone, np.zeros(len(column), bool), "shift_forward")
        return column.dt.tz_convert(zone)
