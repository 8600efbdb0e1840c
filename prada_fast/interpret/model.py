"""Everything that a fit learns."""

from __future__ import annotations

from dataclasses import dataclass, replace

import pandas as pd

from prada_fast.data.encoder import Encoder
from prada_fast.engine import Engine, Rows
from prada_fast.interpret.components import component_variances, sample_of
from prada_fast.network import Array, Network
from prada_fast.training.problem import Alternative, Fit, Record


@dataclass(frozen=True, eq=False)
class Size:
    """One network on the trade-off between size and error."""

    network: Network
    variances: Array  # of its components, in the order of `Layout.components`
    training_mse: float
    held_mse: float | None


@dataclass(frozen=True, eq=False)
class Model:
    encoder: Encoder
    sizes: list[Size]  # largest first
    chosen: int
    n_rows: int
    history: list[Record]
    lam: float | None

    @classmethod
    def of(cls, engine: Engine, fit: Fit, rows: Rows, encoder: Encoder) -> Model:
        sample = sample_of(engine, rows)
        walked = fit.alternatives or [Alternative(fit.network, engine.error(fit.network, sample))]
        sizes = [
            Size(network, component_variances(engine, network, sample, encoder), training, held)
            for network, training, held in walked
        ]
        chosen = [size.network for size in sizes].index(fit.network)
        return cls(encoder, sizes, chosen, len(rows), fit.history, fit.lam)

    @property
    def size(self) -> Size:
        return self.sizes[self.chosen]

    def limited_to(self, max_components: int) -> Model:
        """Choose the largest network within the limit, if the present one is not."""
        for place in range(self.chosen, len(self.sizes)):
            if len(self.sizes[place].variances) <= max_components:
                return replace(self, chosen=place)
        raise ValueError(
            "only the auto schedule keeps smaller models; fit again with "
            f"max_components={max_components}"
        )

    def tradeoff(self) -> pd.DataFrame:
        table = pd.DataFrame(
            {
                "n_components": len(size.variances),
                "n_units": size.network.n_units,
                "n_parameters": size.network.n_parameters,
                "training_mse": size.training_mse,
                "validation_mse": size.held_mse,
                "chosen": size is self.size,
            }
            for size in self.sizes
        )
        return self._in_target_units(table, ["training_mse", "validation_mse"])

    def history_table(self) -> pd.DataFrame:
        return self._in_target_units(pd.DataFrame(self.history, columns=Record._fields), ["mse"])

    def _in_target_units(self, table: pd.DataFrame, errors: list[str]) -> pd.DataFrame:
        spread = self.encoder.target_scale.spread
        table[errors] = table[errors].astype(float) * spread * spread
        return table
