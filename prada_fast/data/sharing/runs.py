"""Makes sure that the rows of each AR(1) run follow each other in time."""

import warnings
from dataclasses import replace

import numpy as np

from prada_fast.data.features.runs import RunFeature
from prada_fast.data.labeled import LabeledTable
from prada_fast.data.notices import DataWarning
from prada_fast.data.sharing.folds import column_of, times_of
from prada_fast.data.values import as_labels
from prada_fast.errors import InputError

OUT_OF_ORDER = 0.2  # of the steps within runs; an unmarked change of site now and then is harmless


def in_run_order(
    rows: LabeledTable,
    start: str,
    site: str | None,
    time: str | None,
    is_time_guessed: bool,
    may_sort: bool,
) -> LabeledTable:
    """Return the rows as they are or sorted by site and time, or say why neither will do."""
    sites = as_labels(column_of(rows, site), site)[0] if site else np.zeros(len(rows), int)
    runs, flags = RunFeature(start), column_of(rows, start)
    starts, follows = runs.starts(flags), runs.follows(flags, rows.position)[1:]
    times = times_of(column_of(rows, time), time) if time else np.arange(len(rows))
    order = np.lexsort((times, sites))
    firsts = order[np.diff(sites[order], prepend=-1) != 0]
    # A date that nobody named orders the runs only if they start at its earliest values.
    if time and is_time_guessed and starts[firsts].mean() < 1 - OUT_OF_ORDER:
        time, times = None, np.arange(len(rows))
    steps, is_elsewhere = np.diff(times)[follows], np.diff(sites)[follows] != 0
    forward = np.sum(is_elsewhere | (steps <= 0))
    if min(forward, np.sum(is_elsewhere | (steps >= 0))) <= OUT_OF_ORDER * len(steps):
        return rows
    are_tied = (np.diff(sites[order]) == 0) & (np.diff(times[order]) == 0)
    if time and may_sort and are_tied.mean() <= OUT_OF_ORDER:
        return replace(rows.take(order), position=np.arange(len(rows)))
    by = " and then ".join([repr(site) if site else "run", repr(time) if time else "time"])
    message = (
        "ar_start needs the rows of each run to follow each other, but many follow a row of "
        f"another site, or of a time that is no earlier; sort them by {by}"
        + ", or name the column of times in time"
        * (not time and may_sort)
    )
    if site and starts.sum() == len(firsts) == len(np.unique(sites[starts])):
        raise InputError(message)
    # The runs may rightly cross the sites, as a machine's cross its operators.
    warnings.warn(DataWarning(f"{message}; otherwise rho may be wrong", start), stacklevel=2)
    return rows
