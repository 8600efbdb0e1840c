"""How much less is known of a time the further it lies from the training times."""

import numpy as np

from prada_fast.data.features.encoder import Encoder
from prada_fast.data.table import Table
from prada_fast.engine import Engine
from prada_fast.interpret.additive import AdditiveModel
from prada_fast.interpret.uncertainty.noise import Drift
from prada_fast.network import Array

HORIZON = 0.25  # of the training span: the move over it is measured three times over
ROWS = 5000


def drifts(model: AdditiveModel, engine: Engine, x: Array) -> list[Drift]:
    """Move the rows along each trend, or the number named as the time, and see how the score
    changes. Their seasons stay as they are."""
    encoder, rng, found = model.encoder, np.random.default_rng(0), []
    named = {place for place, name in enumerate(encoder.names) if name == model.folds.time}
    for place in sorted(named | encoder.layout.trends.keys()):
        number, moved = encoder.features[place].number, x[:ROWS].copy(order="F")
        if number is None or not (horizon := HORIZON * (number.high - number.low)):
            continue
        starts, scores = rng.uniform(number.low, number.high - horizon, len(moved)), []
        for times in (starts, starts + horizon):
            columns = np.flatnonzero(encoder.layout.feature_of == place)[: len(number.roles)]
            moved[:, columns] = np.transpose(number.encode_values(times))
            scores.append(engine.predict(model.terms.network, engine.load(moved)))
        found.append(Drift(place, horizon, float(np.mean((scores[1] - scores[0]) ** 2))))
    return [drift for drift in found if drift.variance]


def drift_variances(encoder: Encoder, table: Table, own: list[Drift]) -> Array:
    """Return each row's, on the network's scale."""
    total, inputs = np.zeros(table.n_rows), encoder.inputs(table) if own else []
    for drift in own:
        feature = encoder.features[drift.feature]
        assert feature.number
        times = feature.points_of(inputs[drift.feature])
        total += drift.variances(
            np.abs(times - times.clip(feature.number.low, feature.number.high))
        )
    return total
