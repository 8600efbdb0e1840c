"""Fits each term's table in turn to what the others leave."""

from dataclasses import dataclass, field, replace

import numpy as np

from prada_fast.data.features.layout import FeatureSet
from prada_fast.engine.store import Moments, Store, Sums
from prada_fast.losses import NOISE_FLOOR, Loss
from prada_fast.network import Array
from prada_fast.training import budgets, choices
from prada_fast.training.auto.sums.grids import Grid, Grids, Smoothed, line_through


@dataclass(eq=False)
class CellTerm:
    """A term as a table over the cells of its grid."""

    grid: Grid
    table: Array  # flat, as the store's scores hold it
    gain: float = 0.0  # as a share of the deviance
    z: float = 0.0
    is_fixed: bool = False  # other rows have set its table

    @classmethod
    def empty(cls, grid: Grid) -> "CellTerm":
        return cls(grid, np.zeros(grid.cells, np.float32))


@dataclass(eq=False)
class Tables:
    """The terms of one of the loss's outputs, and their constant."""

    terms: dict[FeatureSet, CellTerm] = field(default_factory=dict)
    level: float = 0.0


class Backfitting:
    """Keeps a store's scores equal to its starting ones plus the tables."""

    def __init__(
        self, store: Store, grids: Grids, loss: Loss, shares_noise: bool, holds_out: bool = True
    ) -> None:
        self.store, self.grids, self.loss = store, grids, loss
        self.holds_out, self.is_pure = holds_out, shares_noise
        self.most_cells = min(budgets.CELLS_FOR_A_ROW * store.n_rows, budgets.GRID_CELLS)
        self._output = self._changes = 0
        self.trained = self.held = Moments(*[0.0] * len(Moments._fields))

    def turn_to(self, output: int) -> None:
        """Linearise the loss afresh, for this output."""
        self._output, self._changes = output, 0
        self.trained, self.held = self.store.reweigh(self.loss, output)
        if not self.holds_out:
            self.trained = Moments(*np.add(self.trained, self.held).tolist())

    @property
    def dispersion(self) -> float:
        """The variance of a sum of pulls over that of its curvatures, were the rows independent."""
        floor = NOISE_FLOOR * self.trained.curvature / (self.trained.weight + 1e-300)
        return self.trained.pull_squared / (self.trained.curvature + 1e-300) + floor

    @property
    def deviance(self) -> float:
        return self.trained.deviance + NOISE_FLOOR * self.trained.weight + 1e-300

    def sums(self, grid: Grid) -> Sums:
        patience = 1 if self.loss.has_corner else budgets.LINEARISED_TERMS
        if not self.loss.has_constant_curvature and self._changes >= patience:
            self.turn_to(self._output)
        return grid.summed(self.store, self.holds_out)

    def smoothed(self, term: CellTerm, sums: Sums) -> Smoothed:
        """Where folds share noise, most of it is common to a term's cells. A pure table is rid of
        that, and so sees its contrasts as sharply as the rows allow."""
        grid = term.grid
        found = grid.smoothed(sums, term.table, self.dispersion, self.is_pure)
        if len(grid.sides) == 1 and self.grids.is_line(grid.features[0]):
            slopes, level = line_through(self.grids.layout, grid.sides[0], found)
            line = grid.sides[0].points @ slopes + level - found.mean
            return found._replace(table=line.astype(np.float32))
        return found

    def bounded(self, change: Array) -> Array:
        """Newton's step overshoots where the curvature changes fast."""
        if self.loss.has_constant_curvature:
            return change
        widths = choices.LONGEST_CORNER_STEP * self.loss.kernel.width
        longest = widths if self.loss.has_corner else choices.LONGEST_STEP
        return change.clip(-longest, longest)

    def move(self, tables: Tables, term: CellTerm, change: Array, shift: float) -> None:
        """Add `change` to the term's table, and `shift` to the constant."""
        self.store.add(term.grid.steps, change + np.float32(shift))
        term.table, tables.level = term.table + change, tables.level + shift
        self._changes += 1

    def take(self, tables: Tables, term: CellTerm, found: Smoothed, share: float = 1.0) -> None:
        """Go that share of the way to what was found, on a finer grid if it used all of this."""
        shift = float(self.bounded(np.array(found.mean)))
        self.move(tables, term, self.bounded(share * (found.table - term.table)), shift)
        term.gain, term.z = found.gain / self.deviance, found.z
        if 2 * found.finest >= term.grid.resolution and self.refine(term, self.most_cells):
            self.take(tables, term, self.smoothed(term, self.sums(term.grid)), share)

    def refine(self, term: CellTerm, most_cells: float) -> bool:
        """Double the term's bins, if that is possible, and return whether it was."""
        finer = self.grids.of(term.grid.features, 2 * term.grid.resolution)
        finer = replace(finer, parting=term.grid.parting)
        if is_possible := term.grid.cells < finer.cells <= most_cells:
            term.grid, term.table = finer, finer.table_from(term.grid, term.table)
        return is_possible

    def sweep(self, outputs: list[Tables], share: float = 1.0) -> None:
        for output, tables in enumerate(outputs):
            self.turn_to(output)
            for term in tables.terms.values():
                if not term.is_fixed:
                    self.take(tables, term, self.smoothed(term, self.sums(term.grid)), share)

    def add(self, outputs: list[Tables]) -> None:
        """Add to the scores tables that were fitted on other rows."""
        for output, tables in enumerate(outputs):
            self.turn_to(output)
            self.store.add([], np.array([tables.level]))
            for term in tables.terms.values():
                self.store.add(term.grid.steps, term.table)


def copy_of(outputs: list[Tables]) -> list[Tables]:
    return [
        Tables({features: replace(term) for features, term in own.terms.items()}, own.level)
        for own in outputs
    ]
