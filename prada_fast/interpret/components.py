"""Groups units by the features that they read."""

from dataclasses import dataclass

import numpy as np

from prada_fast.data.dates import DateFeature
from prada_fast.data.encoder import Encoder
from prada_fast.data.layout import Role
from prada_fast.data.numbers import NumberFeature
from prada_fast.engine import Engine, Rows
from prada_fast.network import Array, Network

IMPORTANCE_ROWS = 100_000  # enough for a variance to within about 1%


@dataclass(frozen=True)
class Component:
    """One term of the additive model.

    Attributes
    ----------
    features : tuple of str
    n_units : int
        The tanh units that make it up.
    importance : float
        Its share of the summed variance of all components on the training rows.
    slope : float or None
        For a straight line, the change in the target for one unit of the feature (for a date,
        one day).
    """

    features: tuple[str, ...]
    n_units: int
    importance: float
    slope: float | None = None

    @property
    def is_linear(self) -> bool:
        return self.slope is not None

    @property
    def name(self) -> str:
        return f"f({', '.join(self.features)})"


def sample_of(engine: Engine, rows: Rows) -> Rows:
    """`rows` are in random order."""
    return engine.take(rows, np.arange(IMPORTANCE_ROWS)) if len(rows) > IMPORTANCE_ROWS else rows


def component_variances(engine: Engine, network: Network, rows: Rows, encoder: Encoder) -> Array:
    """Return one variance for each of `layout.components`."""
    components = encoder.layout.components(network)
    groups = encoder.layout.groups(network, components)
    outputs = engine.group_outputs(network, rows, *groups, len(components))
    return rows.mean((outputs - rows.mean(outputs)[:, None]) ** 2)


def describe_components(network: Network, encoder: Encoder, variances: Array) -> list[Component]:
    """Return the components, most important first."""
    layout = encoder.layout
    unit_features = layout.unit_features(network)
    shares = variances / (variances.sum() or 1.0)
    found = []
    for features, share in zip(layout.components(network), shares.tolist(), strict=True):
        n_units = unit_features.count(features)
        names = tuple(encoder.names[feature] for feature in features)
        slope = None if n_units else _slope(network, encoder, features[0])
        found.append(Component(names, n_units, share, slope))
    return sorted(found, key=lambda component: -component.importance)


def _slope(network: Network, encoder: Encoder, position: int) -> float | None:
    feature = encoder.features[position]
    if isinstance(feature, DateFeature):
        feature = feature.parts[0]
    if not isinstance(feature, NumberFeature) or feature.roles[0] is Role.FLAG:
        return None
    slope = float(network.slopes[encoder.layout.feature_of == position][0])
    return slope * encoder.target_scale.spread / feature.scale.spread if slope else None


def feature_importances(components: list[Component], names: list[str]) -> Array:
    """Share each component's importance equally among its features."""
    totals = dict.fromkeys(names, 0.0)
    for component in components:
        for name in component.features:
            totals[name] += component.importance / len(component.features)
    return np.array(list(totals.values()))
