"""How well a model does on some rows, beside a linear model."""

from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np

from prada_fast.data.features.layout import Layout
from prada_fast.engine import DeviceRows, Engine
from prada_fast.losses import Loss
from prada_fast.network import Array, Network

BINS = 32
MAX_BASELINE_COLUMNS = 3000


@dataclass(frozen=True, eq=False)
class Evaluation:
    """Errors are in the target's units. It holds counts, not rows, so it can be saved and sent."""

    rows: str  # "training", "held-out" or "given"
    n_rows: int
    sd: float  # of the target
    rmse: float
    linear_rmse: float
    prediction_edges: list[float]
    residual_edges: list[float]
    counts: list[list[int]]  # by prediction, then residual

    @classmethod
    def of(
        cls, rows: str, loss: Loss, y: Array, weight: Array | None, ours: Array, linear: Array
    ) -> Self:
        """`ours` and `linear` are the two models' scores."""
        constant = np.full(len(y), loss.best_constant(y, weight))
        error = partial(loss.root_mean_deviance, y, weight=weight)
        sd, rmse, linear_rmse = error(constant), error(ours), error(linear)
        ours = loss.inverse_link(ours)
        residuals = y - ours
        reach = float(np.quantile(np.abs(residuals), 0.999)) or 1.0
        margin = 1e-6 * max(reach, float(np.abs(ours).max())) * (np.ptp(ours) == 0)
        edges = (
            np.linspace(ours.min() - margin, ours.max() + margin, BINS + 1),
            np.linspace(-reach, reach, BINS + 1),
        )
        counts = np.histogram2d(ours, np.clip(residuals, -reach, reach), edges)[0].astype(int)
        return cls(
            rows,
            n_rows=len(y),
            sd=sd,
            rmse=rmse,
            linear_rmse=linear_rmse,
            prediction_edges=edges[0].tolist(),
            residual_edges=edges[1].tolist(),
            counts=counts.tolist(),
        )

    def r2(self, rmse: float) -> float:
        return 1 - (rmse / self.sd) ** 2 if self.sd else float("nan")


def linear_baseline(engine: Engine, rows: DeviceRows, layout: Layout) -> Network:
    """One Gauss-Newton step on every number and level, with just enough ridge to be solvable."""
    columns = layout.for_lines & (np.cumsum(layout.for_lines) <= MAX_BASELINE_COLUMNS)
    network = Network.of(np.zeros((layout.n_columns, 0)), [], [], 0.0, slope_mask=columns)
    products = engine.normal_equations(network, rows)
    gram = products[:-1, :-1] + np.diag(1e-5 * products.diagonal()[:-1] + 1e-12)
    return network.with_vector(np.linalg.solve(gram, products[:-1, -1])).compact()
