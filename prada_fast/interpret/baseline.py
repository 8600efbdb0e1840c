"""The linear model that a fit is shown beside."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from prada_fast.data.features.encoder import Encoder
from prada_fast.data.features.layout import Layout
from prada_fast.data.features.sites import by_row
from prada_fast.data.streaming.store import EncodedRows
from prada_fast.engine import DeviceRows, Engine
from prada_fast.engine.stream import RowStream
from prada_fast.network import Array, Network
from prada_fast.training.auto.basis.readout import Readout
from prada_fast.training.auto.basis.refitting import Output, Refitter
from prada_fast.training.auto.basis.sampling import informative_rows
from prada_fast.training.mixed.effects import effects_by_output

MAX_COLUMNS = 2000
ROWS = 20_000
RIDGE = 1.0  # as one row's worth: it keeps a separable class's weights finite
TOLERANCE = 1e-4  # of the null deviance
NARROWINGS = 5  # of a quantile's smoothed corner, which follows the residuals


@dataclass(frozen=True, eq=False)
class Baseline:
    networks: list[Network]  # by output
    offsets: Array | None = (
        None  # (outputs, sites), on the networks' scale; formats 1 to 3 lack them
    )

    @classmethod
    def fitted(cls, engine: Engine, sample: EncodedRows, encoder: Encoder) -> Self:
        """The sites' offsets start at the fit's, which has seen all the rows, and then take up what
        the lines leave between the sites."""
        offsets, offset = None, sample.offset
        if encoder.site:
            offsets = np.array(encoder.site.offsets) / encoder.target.scale.spread
            offset = by_row(offsets, sample.site).squeeze() + (0 if offset is None else offset)
        rows = engine.load(sample.x, sample.y, sample.weight, offset)
        networks = _lines(engine, rows, encoder.layout)
        if offsets is not None and not engine.loss.has_corner:
            shifted = EncodedRows(sample.x, sample.y, sample.weight, sample.site, offset=offset)
            stream = RowStream.over(engine, shifted)
            left = effects_by_output(stream, networks, np.zeros_like(offsets), rho=0.0)
            offsets += [effects.offsets for effects in left]
        return cls(networks, offsets)

    def scores(self, engine: Engine, rows: DeviceRows, sites: Array | None) -> Array:
        """Return shape (outputs, rows)."""
        scores = engine.scores(self.networks, rows)
        return scores if self.offsets is None else scores + by_row(self.offsets, sites)


def _lines(engine: Engine, rows: DeviceRows, layout: Layout) -> list[Network]:
    """Return a line in every number and level for each output, with very little ridge."""
    loss = engine.loss
    columns = layout.for_lines & (np.cumsum(layout.for_lines) <= MAX_COLUMNS)
    network = Network.of(np.zeros((layout.n_columns, 0)), [], [], 0.0, slope_mask=columns)

    def centred(networks: list[Network]) -> list[Network]:
        shifts = loss.best_shift(rows.target, engine.scores(networks, rows), rows.weight)
        return [
            replace(n, b2=float(np.float32(n.b2 + s)))
            for n, s in zip(networks, shifts, strict=True)
        ]

    networks = centred([network] * loss.n_outputs)
    sample = informative_rows(engine, rows, ROWS).of(engine, rows)
    outputs = [Output.about(Readout.free(start, len(sample), RIDGE)) for start in networks]
    tolerance = TOLERANCE * engine.deviance(networks, rows)
    for _ in range(NARROWINGS if loss.has_corner else 1):
        smooth = engine.with_loss(loss.smoothed(sample.target, engine.scores(networks, sample)))
        outputs = Refitter(smooth, smooth.reloaded(sample)).fitted(outputs, tolerance)
        networks = [output.readout.network for output in outputs]
    return [network.compact() for network in centred(networks)]
