"""Gives the rows of a rare class, or those with a claim, a better chance to stay in a sample."""

from typing import Self

import numpy as np

from prada_fast.data.labeled import LabeledTable
from prada_fast.data.values import as_labels
from prada_fast.losses import Loss
from prada_fast.network import Array

SHARE = 1 / 3  # of the sample's size: what all the strata are sure of, in equal parts


class Strata:
    """A row stays if its key is under its stratum's bar."""

    def __init__(self, loss: Loss) -> None:
        self._loss = loss
        self._bars: dict[str | None, float] = {}

    def _codes(self, rows: LabeledTable) -> tuple[Array, list[str | None]]:
        if self._loss.is_for_classes:
            return as_labels(rows.y, rows.target_name)
        return (rows.y > 0).astype(int), ["zero", "positive"]

    def bars(self, rows: LabeledTable) -> Array | float:
        if self._loss.link_name == "identity":
            return 0.0
        codes, labels = self._codes(rows)
        return np.array([self._bars.get(label, 1.0) for label in labels])[codes]

    def lower(self, rows: LabeledTable, keys: Array, capacity: int) -> None:
        if self._loss.link_name == "identity":
            return
        codes, labels = self._codes(rows)
        counts = np.bincount(codes)
        most = int(SHARE * capacity / max(int(np.count_nonzero(counts)), 2))
        for code in np.flatnonzero(counts > most):
            bar = float(np.partition(keys[codes == code], most)[most])
            self._bars[labels[code]] = min(bar, self._bars.get(labels[code], 1.0))

    def absorb(self, other: Self) -> None:
        for label, bar in other._bars.items():
            self._bars[label] = min(bar, self._bars.get(label, 1.0))
