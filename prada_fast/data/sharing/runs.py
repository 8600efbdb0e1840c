"""Makes sure that the rows of each AR(1) run follow each other in time."""

from dataclasses import replace

import numpy as np

from prada_fast.data.features.runs import RunFeature
from prada_fast.data.labeled import LabeledTable
from prada_fast.data.sharing.folds import column_of, times_of
from prada_fast.data.values import as_labels
from prada_fast.errors import InputError

OUT_OF_ORDER = 0.2  # of the steps within runs; an unmarked change of site now and then is harmless


def in_run_order(
    rows: LabeledTable, start: str, site: str | None, time: str | None, may_sort: bool
) -> LabeledTable:
    """Return the rows as they are or sorted by site and time, or say why neither will do."""
    sites = as_labels(column_of(rows, site), site)[0] if site else np.zeros(len(rows), int)
    times = times_of(column_of(rows, time), time) if time else np.arange(len(rows))
    follows = RunFeature(start).follows(column_of(rows, start), rows.position)[1:]
    steps = np.diff(times)
    forward = np.mean(steps[follows] >= 0) >= 0.5 if follows.any() else True
    is_wrong = (np.diff(sites) != 0) | (steps < 0 if forward else steps > 0)
    if is_wrong[follows].sum() <= OUT_OF_ORDER * follows.sum():
        return rows
    order = np.lexsort((times, sites))
    are_tied = (np.diff(sites[order]) == 0) & (np.diff(times[order]) == 0)
    if time and may_sort and are_tied.mean() <= OUT_OF_ORDER:
        return replace(rows.take(order), position=np.arange(len(rows)))
    by = " and then ".join(filter(None, [site and repr(site), repr(time) if time else "time"]))
    advice = ", or name the column of times in time" * (not time and may_sort)
    raise InputError(
        f"ar_start needs the rows of each run to follow each other, but many follow a row of "
        f"another site or a later time; sort them by {by}{advice}"
    )
