"""Features, a network and a loss: all that a prediction needs."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from prada_fast.data.features.encoder import Encoder
from prada_fast.data.table import Table
from prada_fast.engine import Engine
from prada_fast.engine.packing import PackedNet, pack
from prada_fast.losses import Loss
from prada_fast.network import Array, Network


@dataclass(frozen=True, eq=False)
class Model:
    encoder: Encoder
    network: Network
    loss: Loss

    @cached_property
    def _packed(self) -> PackedNet:
        return pack(self.network)

    def offsets(self, table: Table) -> Array | None:
        if (site := self.encoder.site) is None:
            return None
        return site.look_up(self.encoder.columns_of(table)[site.name], site.offsets)

    def scores(self, engine: Engine, table: Table) -> Array:
        """Return the predictions on the link's scale."""
        blocks = self.encoder.encode_in_blocks(table, engine.threads)
        parts = [engine.predict(self._packed, engine.load(block)) for block in blocks]
        output = parts[0] if len(parts) == 1 else np.concatenate(parts)
        output *= self.encoder.target_scale.spread
        output += self.encoder.target_scale.center
        return output if (offsets := self.offsets(table)) is None else output + offsets

    def predict(self, engine: Engine, table: Table) -> Array:
        return self.loss.inverse_link(self.scores(engine, table))
