"""What a schedule is given, and what it gives back."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from prada_fast.data.layout import Layout
from prada_fast.engine import Engine, Rows
from prada_fast.network import Network
from prada_fast.training.progress import Progress


@dataclass(frozen=True)
class Problem:
    engine: Engine
    rows: Rows  # in random order, with weights of mean 1
    layout: Layout
    rng: np.random.Generator
    n_hidden: int
    validation: Rows | None = None
    max_order: int | str | None = "auto"
    max_components: int | None = None
    progress: Progress = field(default_factory=Progress)

    def split(self, held_share: float, most_rows: int | None = None) -> tuple[Rows, Rows]:
        """Return rows to train on and rows to judge by: the user's, or a share of our own."""
        index = np.arange(len(self.rows))
        n_held = 0 if self.validation is not None else max(1, round(held_share * len(index)))
        train = self.engine.take(self.rows, index[n_held:][:most_rows])
        if self.validation is not None:
            return train, self.validation
        return train, self.engine.take(self.rows, index[:n_held][:most_rows])


class Record(NamedTuple):
    """One row of a fit's history."""

    stage: str
    step: int
    mse: float  # on the training rows
    n_units: int
    n_links: int


class Alternative(NamedTuple):
    """A model that the fit walked through. Its errors date from before the final refit."""

    network: Network
    training_mse: float
    held_mse: float | None = None


@dataclass
class Fit:
    """A network and how it came about."""

    network: Network
    history: list[Record] = field(default_factory=list)
    lam: float | None = None
    alternatives: list[Alternative] = field(default_factory=list)  # largest first

    def record(self, stage: str, steps: int, mse: float) -> None:
        step = steps + (self.history[-1].step if self.history else 0)
        live = (self.network.w1 != 0) & (self.network.w2 != 0)
        self.history.append(Record(stage, step, mse, int(live.any(axis=0).sum()), int(live.sum())))
